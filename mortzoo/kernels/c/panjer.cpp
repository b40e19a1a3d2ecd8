// Panjer's recursion for a sum of compound Poisson and compound negative binomial sectors; see panjer.py.
#include <algorithm>
#include <new>

namespace panjer_detail {

const npy_intp LONGEST_GAP = 16;         // Multiplying a few zeros is cheaper than starting another loop.
const npy_intp WORK_PER_POLL = 1 << 22;  // A few milliseconds between looks for Ctrl-C.
const int RESCALE_BITS = 500;            // A power of two, so that rescaling rounds nothing.

// Consecutive amounts, from `largest` downwards, whose coefficients begin at `start`.
struct Run {
    npy_intp largest, length, start;
};

struct Sector {
    double variance, denominator;
    double carried;                // Sum over amounts of intensity * history, at the current point.
    long double total;
    std::vector<Run> runs;
    std::vector<double> intensity, weighted;
    std::vector<double> history;   // A sliding window on the law with this factor's shape raised by one.

    Sector(const double *row, npy_intp top, double variance, npy_intp window)
        : variance(variance), carried(0), total(0), history(window) {
        for (npy_intp amount = top; amount > 0; amount--) {
            if (row[amount] == 0) continue;
            total += row[amount];
            if (runs.empty() || runs.back().largest - runs.back().length - amount > LONGEST_GAP)
                runs.push_back({amount, 0, (npy_intp)intensity.size()});
            Run &run = runs.back();
            for (npy_intp next = run.largest - run.length; next >= amount; next--, run.length++) {
                intensity.push_back(row[next]);
                weighted.push_back(next * row[next]);
            }
        }
        denominator = 1 + variance * total;
    }

    long double log_no_loss() const { return variance > 0 ? -std::log1p(variance * total) / variance : -total; }

    // This sector's part of n P(S = n), where n sits at `cursor` in the window.
    double gather(npy_intp cursor) {
        double part = 0, sum = 0;
        for (const Run &run : runs) {
            const double *past = &history[cursor - run.largest];
            const double *plain = &intensity[run.start], *heavy = &weighted[run.start];
            if (variance > 0) {
#pragma omp simd reduction(+ : part, sum)
                for (npy_intp j = 0; j < run.length; j++) {
                    part += heavy[j] * past[j];
                    sum += plain[j] * past[j];
                }
            } else {
#pragma omp simd reduction(+ : part)
                for (npy_intp j = 0; j < run.length; j++) part += heavy[j] * past[j];
            }
        }
        carried = sum;
        return part;
    }
};

static int recurse(Doubles intensity, Doubles variance, Doubles pmf) {
    const npy_intp top = std::max<npy_intp>(intensity.shape[1] - 1, 0);
    const npy_intp window = top + std::max<npy_intp>(top, 1024);
    std::vector<Sector> sectors;
    long double log_start = 0;
    npy_intp work_per_point = 1;
    for (npy_intp k = 0; k < variance.size; k++) {
        sectors.emplace_back(intensity.row(k), top, variance[k], window);
        log_start += sectors.back().log_no_loss();
        work_per_point += sectors.back().intensity.size() + LONGEST_GAP * sectors.back().runs.size();
    }
    if (!(log_start > -1e18L && log_start <= 0)) return refuse("Panjer: intensities must be finite and not negative");

    // Probabilities are held as value * 2^exponent, because P(S = 0) may be far below the smallest double.
    const long double log2_start = log_start / std::log(2.0L);
    long long exponent = (long long)std::floor(log2_start);
    const double start = std::exp2(log2_start - exponent);
    const double ceiling = std::ldexp(1.0, RESCALE_BITS), shrink = 1 / ceiling;

    npy_intp cursor = top, work = 0;
    for (npy_intp n = 0; n < pmf.size; n++, cursor++) {
        if (cursor == window) {
            for (Sector &sector : sectors)
                std::copy(sector.history.end() - top, sector.history.end(), sector.history.begin());
            cursor = top;
        }
        double value = 0;
        for (Sector &sector : sectors) value += sector.gather(cursor);
        value = n ? value / n : start;
        for (Sector &sector : sectors)
            sector.history[cursor] = (value + sector.variance * sector.carried) / sector.denominator;
        pmf[n] = exponent < -4096 ? 0 : std::ldexp(value, (int)exponent);

        if (value > ceiling) {
            for (Sector &sector : sectors)
                for (npy_intp j = cursor - top; j <= cursor; j++) sector.history[j] *= shrink;
            exponent += RESCALE_BITS;
            work += top;
        }
        if ((work += work_per_point) > WORK_PER_POLL) {
            if (PyErr_CheckSignals()) return 1;
            work = 0;
        }
    }
    return 0;
}

}  // namespace panjer_detail

static int panjer(Doubles intensity, Doubles variance, Integers length, Doubles pmf) {
    if (intensity.shape[0] != variance.size) return refuse("Panjer: each sector needs one variance");
    try {
        return panjer_detail::recurse(intensity, variance, pmf);
    } catch (const std::bad_alloc &) {
        PyErr_NoMemory();
        return 1;
    }
}
