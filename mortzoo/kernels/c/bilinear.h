// A log-bilinear likelihood and its whole gradient in one pass over the grid.
//
// A family takes one row of the grid. It writes each cell's log density, less terms in the data alone,
// replaces the predictor by the density's derivative in it, and returns the derivative in the row's own
// log parameter. A cell with no exposure and no deaths adds nothing.

struct Poisson {
    static double row(npy_intp n, double *__restrict eta, double *__restrict logp, const double *deaths,
                      const double *exposure, double) {
#pragma omp simd
        for (npy_intp t = 0; t < n; t++) {
            const double mean = exposure[t] * vector_exp(eta[t]);
            logp[t] = deaths[t] * eta[t] - mean;
            eta[t] = deaths[t] - mean;
        }
        return 0;
    }
};

struct NegativeBinomial {
    // Differences of log Gamma come from Stirling's series, so nothing cancels in the Poisson limit.
    // Several short loops run faster than one long one, whose chain of dependent steps stalls the CPU.
    static double row(npy_intp n, double *__restrict eta, double *__restrict logp, const double *deaths,
                      const double *exposure, double log_dispersion) {
        const double dispersion = vector_exp(log_dispersion < -200 ? -200 : log_dispersion), size = 1 / dispersion;
        const int shift = size < 12 ? 12 : 0;  // the series needs a large argument
        const double large = size + shift, inverse = 1 / large, log_shift = shift ? std::log(large / size) : 0;
        const double gamma_at_large = gamma_tail(inverse), digamma_at_large = digamma_tail(inverse);
        double *mean = eta, logs = 0, residuals = 0;
#pragma omp simd
        for (npy_intp t = 0; t < n; t++) {
            logp[t] = deaths[t] * (eta[t] - 1 + log_shift);
            mean[t] = exposure[t] * vector_exp(eta[t]);
        }
#pragma omp simd reduction(+ : logs, residuals)
        for (npy_intp t = 0; t < n; t++) {
            const double log_mean = vector_log1p(mean[t] * dispersion);
            logp[t] -= (deaths[t] + size) * log_mean;
            logs += log_mean;
            residuals += eta[t] = (deaths[t] - mean[t]) / (1 + mean[t] * dispersion);
        }
#pragma omp simd reduction(+ : logs)
        for (npy_intp t = 0; t < n; t++) {
            const double log_deaths = vector_log1p(deaths[t] * inverse);
            logp[t] += (deaths[t] + large - 0.5) * log_deaths;
            logs -= log_deaths;
        }
#pragma omp simd reduction(+ : logs)
        for (npy_intp t = 0; t < n; t++) {
            const double v = 1 / (deaths[t] + large);
            logp[t] += gamma_tail(v) - gamma_at_large;
            logs -= digamma_tail(v) - digamma_at_large;
        }
        // Undo the shift by Gamma(z + 1) = z Gamma(z).
        for (int j = 0; j < shift; j++) {
            const double step = 1 / (size + j);
#pragma omp simd reduction(+ : logs)
            for (npy_intp t = 0; t < n; t++) {
                logp[t] -= vector_log1p(deaths[t] * step);
                logs -= step * deaths[t] / (size + j + deaths[t]);
            }
        }
        return size * logs + residuals;
    }
};

// The predictor is logit q. The exposure is central, so half the deaths are added to it.
struct Binomial {
    static double row(npy_intp n, double *__restrict eta, double *__restrict logp, const double *deaths,
                      const double *exposure, double) {
#pragma omp simd
        for (npy_intp t = 0; t < n; t++) {
            const double lives = exposure[t] + deaths[t] / 2, odds = vector_exp(-std::fabs(eta[t]));
            logp[t] = deaths[t] * eta[t] - lives * ((eta[t] > 0 ? eta[t] : 0) + vector_log1p(odds));
            eta[t] = deaths[t] - lives * (eta[t] > 0 ? 1 : odds) / (1 + odds);
        }
        return 0;
    }
};

// The log of the crude rate is normal. Fewer than half a death counts as the event "fewer than half".
struct Normal {
    static double log_cdf(double z) {
        if (z > -35) return std::log(0.5 * std::erfc(-z * 0.7071067811865476));
        const double w = 1 / (z * z);
        return log_pdf(z) - std::log(-z) + std::log1p(-w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w))));
    }
    static double log_pdf(double z) { return -z * z / 2 - 0.9189385332046728; }

    static double row(npy_intp n, double *__restrict eta, double *__restrict logp, const double *deaths,
                      const double *exposure, double log_sd) {
        const double inverse = vector_exp(-log_sd);
        double slope = 0;
#pragma omp simd
        for (npy_intp t = 0; t < n; t++) {
            const double top = deaths[t] < 0.5 ? 0.5 : deaths[t], bottom = exposure[t] > 0 ? exposure[t] : 1;
            const double size = vector_log1p(std::fabs(top - bottom) / (top < bottom ? top : bottom));
            eta[t] = ((top < bottom ? -size : size) - eta[t]) * inverse;
        }
        for (npy_intp t = 0; t < n; t++) {
            const double z = eta[t];
            if (deaths[t] >= 0.5) {
                logp[t] = -z * z / 2 - log_sd;
                eta[t] = z * inverse;
                slope += z * z - 1;
            } else if (exposure[t] > 0) {
                logp[t] = log_cdf(z);
                const double hazard = std::exp(log_pdf(z) - logp[t]);
                eta[t] = -hazard * inverse;
                slope -= hazard * z;
            } else {
                logp[t] = eta[t] = 0;
            }
        }
        return slope;
    }
};

// Each cell's log density alone, for predictors stacked one grid above another.
template <typename Family>
static int cell_densities(Doubles predictor, Doubles log_parameter, Doubles deaths, Doubles exposure, Doubles logp) {
    const npy_intp height = deaths.shape[0], width = deaths.shape[1];
    if (predictor.shape[1] != width || log_parameter.size != predictor.shape[0] || exposure.size != deaths.size || !height)
        return refuse("the predictor does not match the grid");
    std::vector<double> eta(width);
    for (npy_intp x = 0; x < predictor.shape[0]; x++) {
        eta.assign(predictor.row(x), predictor.row(x) + width);
        Family::row(width, eta.data(), logp.row(x), deaths.row(x % height), exposure.row(x % height), log_parameter[x]);
    }
    return 0;
}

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

    // Each row is worked in whole vectors, so the columns are padded with zeros and the buffers have room to spare.
    const npy_intp padded = (width + LANES - 1) / LANES * LANES;
    // Rows that share their parameter go to the family as one long row, which wastes no vector lanes.
    const npy_intp together = log_parameter.size == 1 ? 1 + 512 / (width + 1) : 1, room = together * width + LANES;
    std::vector<double> buffer(2 * room + (2 * terms + 1) * padded);
    double *predictor = buffer.data(), *cells = predictor + room, *inside = cells + room, total = 0;
    double *column = inside + padded, *by_column = column + terms * padded;
    std::fill(inside, inside + width, 1);
    for (npy_intp k = 0; k < terms; k++) std::copy(columns.row(k), columns.row(k) + width, column + k * padded);

    for (npy_intp first = 0; first < height; first += together) {
        const npy_intp last = first + together < height ? first + together : height, count = (last - first) * width;
        const npy_int64 *place = index.size ? index.data + first * width : nullptr;
        // What spills past a row's end is overwritten by the next.
        for (npy_intp x = first; x < last; x++) {
            double *eta = predictor + (x - first) * width;
            const double offset = level[x], loading = terms ? rows[x] : 0;
            for (npy_intp t = 0; t < padded; t += LANES) AT(eta + t) = offset + loading * AT((terms ? column : inside) + t);
            for (npy_intp k = 1; k < terms; k++) {
                const double further = rows.row(k)[x];
                for (npy_intp t = 0; t < padded; t += LANES) AT(eta + t) += further * AT(column + k * padded + t);
            }
        }
        if (place) for (npy_intp cell = 0; cell < count; cell++) predictor[cell] += table[place[cell]];

        const npy_intp own = log_parameter.size == 1 ? 0 : first;
        by_parameter[own] += Family::row(count, predictor, cells, deaths.row(first), exposure.row(first), log_parameter[own]);
        total += sum(count, cells);

        for (npy_intp x = first; x < last; x++) {
            const double *residual = predictor + (x - first) * width;
            Lanes plain = {};
            for (npy_intp t = 0; t < padded; t += LANES) plain += AT(residual + t) * AT(inside + t);
            by_level[x] = across(plain);
            for (npy_intp k = 0; k < terms; k++) {
                const double loading = rows.row(k)[x];
                Lanes weighted = {};
                for (npy_intp t = 0; t < padded; t += LANES) {
                    const Lanes here = AT(residual + t);
                    weighted += here * AT(column + k * padded + t);
                    AT(by_column + k * padded + t) += loading * here;
                }
                by_rows.row(k)[x] = across(weighted);
            }
        }
        if (place) for (npy_intp cell = 0; cell < count; cell++) by_table[place[cell]] += predictor[cell];
    }
    for (npy_intp k = 0; k < terms; k++) std::copy_n(by_column + k * padded, width, by_columns.row(k));
    logp[0] = total;
    return 0;
}
