// distributions/bessel.py's log_scaled_bessel, carrying its derivatives in the order and the argument.
struct Sloped {
    double value, by_order, by_x;
    Sloped(double value, double by_order = 0, double by_x = 0) : value(value), by_order(by_order), by_x(by_x) {}
    Sloped through(double result, double slope) const { return {result, slope * by_order, slope * by_x}; }
};
static inline Sloped operator+(Sloped a, Sloped b) { return {a.value + b.value, a.by_order + b.by_order, a.by_x + b.by_x}; }
static inline Sloped operator-(Sloped a, Sloped b) { return {a.value - b.value, a.by_order - b.by_order, a.by_x - b.by_x}; }
static inline Sloped operator*(Sloped a, Sloped b) {
    return {a.value * b.value, a.by_order * b.value + a.value * b.by_order, a.by_x * b.value + a.value * b.by_x};
}
static inline Sloped inverse(Sloped a) { const double v = 1 / a.value; return a.through(v, -v * v); }
static inline Sloped logarithm(Sloped a) { return a.through(std::log(a.value), 1 / a.value); }

// Row k of `debye` holds the k + 1 coefficients of u_k(t) / t^k as a polynomial in t^2.
static inline Sloped debye_expansion(Sloped order, Sloped x, Doubles debye) {
    const Sloped square = order * order + x * x;
    const double root = std::sqrt(square.value);
    const Sloped radius = square.through(root, 0.5 / root), small = inverse(radius), t = order * small, t2 = t * t;
    Sloped series = 0;
    for (npy_intp k = debye.shape[0] - 1; k >= 0; k--) {
        double term = 0, slope = 0;
        for (npy_intp m = k; m >= 0; m--) slope = slope * t2.value + term, term = term * t2.value + debye.row(k)[m];
        series = series * small + t2.through(term, slope);
    }
    return order * (order * inverse(radius + x) - logarithm(order + radius)) +
           0.5 * logarithm(series * series * small * (0.5 / 3.141592653589793));
}

static int scaled_bessel(Doubles order, Doubles x, Doubles debye, Doubles value, Doubles by_order, Doubles by_x) {
    if (order.size != x.size || debye.shape[0] != debye.shape[1]) return refuse("ScaledBessel: the shapes do not agree");
    for (npy_intp i = 0; i < x.size; i++) {
        const Sloped v(order[i], 1, 0), z(x[i], 0, 1);
        // Debye's expansion is in 1 / radius, so a large order or argument needs no stepping down.
        const int shift = order[i] >= 12 || x[i] >= 40 ? 0 : 12;
        Sloped result = debye_expansion(v + shift, z, debye);
        if (shift) {
            const Sloped gap = result - debye_expansion(v + (shift + 1), z, debye), z2 = z * z;
            const double first = std::exp(gap.value);
            Sloped ratio = gap.through(first, first), product = 1;
            for (int step = shift; step > 0; step--) ratio = 2 * (v + step) + z2 * inverse(ratio), product = product * ratio;
            result = result + logarithm(product);
        }
        value[i] = result.value, by_order[i] = result.by_order, by_x[i] = result.by_x;
    }
    return 0;
}
