// exp and log1p without branches or library calls, so that loops over them vectorise on any CPU.
// Both are good to a few units in the last place, and both pass NaN through.
#include <algorithm>
#include <cstdint>
#define ALWAYS_INLINE static inline __attribute__((always_inline))

ALWAYS_INLINE uint64_t bits_of(double x) { uint64_t bits; std::memcpy(&bits, &x, 8); return bits; }
ALWAYS_INLINE double from_bits(uint64_t bits) { double x; std::memcpy(&x, &bits, 8); return x; }

// Saturates beyond +-700, so that a zero exposure times a huge rate stays zero.
ALWAYS_INLINE double vector_exp(double x) {
    x = x > 700 ? 700 : x;
    x = x < -700 ? -700 : x;
    const double rounder = 6755399441055744.0;  // 1.5 * 2^52 leaves the nearest integer in the low bits
    const double shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
    const double r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10;  // ln 2 in two parts
    const double r2 = r * r, r4 = r2 * r2;
    const double low = (1 + r) + r2 * (1. / 2 + r * (1. / 6));
    const double middle = (1. / 24 + r * (1. / 120)) + r2 * (1. / 720 + r * (1. / 5040));
    const double high = (1. / 40320 + r * (1. / 362880)) + r2 * (1. / 3628800 + r * (1. / 39916800));
    const double series = low + r4 * (middle + r4 * (high + r4 * (1. / 479001600)));
    return series * from_bits((bits_of(shifted) + 1023) << 52);
}

// For x >= 0.
ALWAYS_INLINE double vector_log1p(double x) {
    // Write 1 + x = 2^k (1 + f) with 1 + f in [sqrt(1/2), sqrt(2)).
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL, offset = bits_of(1 + x) - root_half;
    const double k = from_bits(offset >> 52 | 0x4330000000000000ULL) - 4503599627370496.0;
    const double reduced = from_bits((offset & 0x000fffffffffffffULL) + root_half) - 1;
    const double f = k == 0 ? x : reduced + (x - x);
    const double s = f / (2 + f), w = s * s, w2 = w * w, w4 = w2 * w2;
    const double low = (2 + w * (2. / 3)) + w2 * (2. / 5 + w * (2. / 7));
    const double middle = (2. / 9 + w * (2. / 11)) + w2 * (2. / 13 + w * (2. / 15));
    return k * 0.6931471805599453 + s * (low + w4 * (middle + w4 * (2. / 17 + w * (2. / 19))));
}

// The tail of Stirling's series for log Gamma(z), and the tail of digamma(z) - log z, in v = 1/z.
ALWAYS_INLINE double gamma_tail(double v) {
    const double w = v * v;
    return v * (1. / 12 - w * (1. / 360 - w * (1. / 1260 - w * (1. / 1680 - w * (1. / 1188)))));
}
ALWAYS_INLINE double digamma_tail(double v) {
    const double w = v * v;
    return -v / 2 - w * (1. / 12 - w * (1. / 120 - w * (1. / 252 - w * (1. / 240 - w * (1. / 132)))));
}

// As many numbers at a time as the CPU's widest registers hold. The compiler splits them where they are narrower.
#ifdef __AVX512F__
#include <immintrin.h>
constexpr int LANES = 8;
#define WIDENED(p) ((Lanes)_mm512_cvtps_pd(_mm256_loadu_ps(p)))
#else
constexpr int LANES = 4;
#define WIDENED(p) (Lanes{(p)[0], (p)[1], (p)[2], (p)[3]})
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define AT(pointer) (*(Lanes *)(pointer))

ALWAYS_INLINE double across(const Lanes &v) {
    const double low = (v[0] + v[2]) + (v[1] + v[3]);
    return LANES == 4 ? low : low + ((v[LANES - 4] + v[LANES - 2]) + (v[LANES - 3] + v[LANES - 1]));
}

ALWAYS_INLINE double sum(npy_intp n, const double *a) {
    Lanes even = {}, odd = {};
    npy_intp i = 0;
    for (; i + 2 * LANES <= n; i += 2 * LANES) even += AT(a + i), odd += AT(a + i + LANES);
    if (i + LANES <= n) even += AT(a + i), i += LANES;
    double total = across(even + odd);
    for (int left = 1; left < LANES && i < n; left++, i++) total += a[i];
    return total;
}

ALWAYS_INLINE double dot(npy_intp n, const double *a, const double *b) {
    Lanes even = {}, odd = {};
    npy_intp i = 0;
    for (; i + 2 * LANES <= n; i += 2 * LANES)
        even += AT(a + i) * AT(b + i), odd += AT(a + i + LANES) * AT(b + i + LANES);
    if (i + LANES <= n) even += AT(a + i) * AT(b + i), i += LANES;
    double total = across(even + odd);
    for (int left = 1; left < LANES && i < n; left++, i++) total += a[i] * b[i];
    return total;
}
