// A log-bilinear likelihood and its whole gradient in one pass over the grid.
//
// A family takes one row of the grid. It returns the row's log density, less terms in the data alone,
// replaces the predictor by the density's derivative in it, and sets the derivative in the row's own
// log parameter. A cell with no exposure and no deaths adds nothing.

struct Poisson {
    static double row(npy_intp n, double *__restrict eta, const double *deaths, const double *exposure,
                      double, double &) {
        double total = 0;
#pragma omp simd reduction(+ : total)
        for (npy_intp t = 0; t < n; t++) {
            const double mean = exposure[t] * vector_exp(eta[t]);
            total += deaths[t] * eta[t] - mean;
            eta[t] = deaths[t] - mean;
        }
        return total;
    }
};

struct NegativeBinomial {
    // Differences of log Gamma come from Stirling's series, so nothing cancels in the Poisson limit.
    static double row(npy_intp n, double *__restrict eta, const double *deaths, const double *exposure,
                      double log_dispersion, double &slope) {
        const double dispersion = vector_exp(log_dispersion < -200 ? -200 : log_dispersion), size = 1 / dispersion;
        const int shift = size < 12 ? 12 : 0;  // the series needs a large argument
        const double large = size + shift, inverse = 1 / large, log_shift = shift ? std::log(large / size) : 0;
        const double gamma_at_large = gamma_tail(inverse), digamma_at_large = digamma_tail(inverse);
        double total = 0, by_dispersion = 0;
#pragma omp simd reduction(+ : total, by_dispersion)
        for (npy_intp t = 0; t < n; t++) {
            const double d = deaths[t], mean = exposure[t] * vector_exp(eta[t]);
            const double log_deaths = vector_log1p(d * inverse), log_mean = vector_log1p(mean * dispersion);
            const double v = 1 / (d + large), residual = (d - mean) / (1 + mean * dispersion);
            total += (d + large - 0.5) * log_deaths + (gamma_tail(v) - gamma_at_large) +
                     d * (eta[t] - 1 + log_shift) - (d + size) * log_mean;
            by_dispersion += size * (log_mean - log_deaths - (digamma_tail(v) - digamma_at_large)) + residual;
            eta[t] = residual;
        }
        // Undo the shift by Gamma(z + 1) = z Gamma(z).
        for (int j = 0; j < shift; j++) {
            const double step = 1 / (size + j);
#pragma omp simd reduction(+ : total, by_dispersion)
            for (npy_intp t = 0; t < n; t++) {
                total -= vector_log1p(deaths[t] * step);
                by_dispersion -= size * step * deaths[t] / (size + j + deaths[t]);
            }
        }
        slope = by_dispersion;
        return total;
    }
};

template <typename Family>
static int bilinear(Doubles level, Doubles rows, Doubles columns, Doubles table, Doubles log_parameter,
                    Integers index, Doubles deaths, Doubles exposure, Doubles logp, Doubles by_level,
                    Doubles by_rows, Doubles by_columns, Doubles by_table, Doubles by_parameter) {
    const npy_intp height = deaths.shape[0], width = deaths.shape[1], terms = rows.shape[0];
    if (level.size != height || rows.shape[1] != height || columns.shape[0] != terms || columns.shape[1] != width ||
        exposure.size != deaths.size || (index.size && index.size != deaths.size) ||
        (log_parameter.size != 1 && log_parameter.size != height))
        return refuse("the terms of the predictor do not match the grid");
    int outside = 0;
    for (npy_intp cell = 0; cell < index.size; cell++) outside |= (uint64_t)index[cell] >= (uint64_t)table.size;
    if (outside) return refuse("an index of the predictor lies outside its table");

    std::vector<double> buffer(width);
    double *__restrict eta = buffer.data();
    for (npy_intp x = 0; x < height; x++) {
        const npy_int64 *place = index.size ? index.data + x * width : nullptr;
        for (npy_intp t = 0; t < width; t++) eta[t] = level[x];
        for (npy_intp k = 0; k < terms; k++) {
            const double loading = rows.row(k)[x], *column = columns.row(k);
            for (npy_intp t = 0; t < width; t++) eta[t] += loading * column[t];
        }
        if (place) for (npy_intp t = 0; t < width; t++) eta[t] += table[place[t]];

        const npy_intp own = log_parameter.size == 1 ? 0 : x;
        double slope = 0, row_sum = 0;
        logp[0] += Family::row(width, eta, deaths.row(x), exposure.row(x), log_parameter[own], slope);
        by_parameter[own] += slope;

#pragma omp simd reduction(+ : row_sum)
        for (npy_intp t = 0; t < width; t++) row_sum += eta[t];
        by_level[x] = row_sum;
        for (npy_intp k = 0; k < terms; k++) {
            const double loading = rows.row(k)[x], *column = columns.row(k);
            double *by_column = by_columns.row(k), dot = 0;
#pragma omp simd reduction(+ : dot)
            for (npy_intp t = 0; t < width; t++) {
                dot += eta[t] * column[t];
                by_column[t] += loading * eta[t];
            }
            by_rows.row(k)[x] = dot;
        }
        if (place) for (npy_intp t = 0; t < width; t++) by_table[place[t]] += eta[t];
    }
    return 0;
}
