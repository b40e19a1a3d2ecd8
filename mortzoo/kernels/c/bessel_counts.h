// See bessel_counts.py.
static int bessel_counts(Doubles nu, Doubles strength, Doubles uniform, Integers count) {
    if (nu.size != strength.size || uniform.size != strength.size)
        return refuse("BesselCounts: the shapes do not agree");
    std::vector<double> above, below;
    for (npy_intp k = 0; k < strength.size; k++) {
        const double v = nu[k], w = strength[k];
        if (!(v > 0 && v < INFINITY && w >= 0 && w < 1e24)) return refuse("BesselCounts: a parameter is out of range");
        const double mode = std::floor((std::sqrt((v - 1) * (v - 1) + 4 * w) - (v - 1)) / 2);
        above.clear(), below.clear();
        double total = 0;
        for (double n = mode, term = 1; term > 1e-18; n++)
            above.push_back(term), total += term, term *= w / ((n + 1) * (v + n));
        for (double n = mode, term = 1; n > 0 && term > 1e-18; n--)
            term *= n * (v + n - 1) / w, below.push_back(term), total += term;
        double left = uniform[k] * total;
        npy_intp offset = -(npy_intp)below.size();
        for (; offset + 1 < (npy_intp)above.size(); offset++)
            if ((left -= offset < 0 ? below[-offset - 1] : above[offset]) < 0) break;
        count[k] = (npy_int64)mode + offset;
    }
    return 0;
}
