// The likelihood of deaths by group, cause and year, and its whole gradient, in two passes over the grid.
// The first pass adds up each factor's block, on which the second depends. Needs the families of bilinear.h.

template <bool binomial>
static int cause_likelihood(Doubles predictor, Doubles level, Doubles slope, Doubles time, Doubles log_factor,
                            Doubles log_variance, Integers loads, Doubles deaths, Doubles exposure, Doubles logp,
                            Doubles by_predictor, Doubles by_level, Doubles by_slope, Doubles by_time,
                            Doubles by_factor, Doubles by_variance) {
    const npy_intp groups = deaths.shape[0], causes = deaths.shape[1], years = deaths.shape[2];
    const npy_intp factors = log_variance.size, cells = groups * years;
    if (predictor.size != cells || level.size != groups * causes || slope.size != level.size ||
        time.size != causes * years || log_factor.size != factors * years || loads.size != causes ||
        exposure.size != deaths.size || !deaths.size || (binomial && causes != 1))
        return refuse("the terms of the cause-of-death model do not match the grid");
    for (npy_intp k = 0; k < causes; k++)
        if (loads[k] < 0 || loads[k] >= factors) return refuse("a cause loads on a factor that does not exist");

    std::vector<double> buffer(deaths.size + 4 * cells + (2 * factors + 4) * years);
    double *weights = buffer.data(), *rate = weights + deaths.size, *log_rate = rate + cells;
    double *elasticity = log_rate + cells, *counts = elasticity + cells, *expected = counts + cells;
    double *observed = expected + factors * years, *top = observed + factors * years, *size = top + years;
    double *terms = size + years, *scratch = terms + years, total = 0;

    // The Laplace distribution function. by_predictor holds the derivative in the log rate until the end.
#pragma omp simd reduction(+ : total)
    for (npy_intp i = 0; i < cells; i++) {
        const double x = predictor.data[i], log_tail = -std::fabs(x) - 0.6931471805599453;
        const double tail = vector_exp(log_tail), odds = tail / (1 - tail), log_rest = -vector_log1p(odds);
        rate[i] = x < 0 ? tail : 1 - tail;
        log_rate[i] = x < 0 ? log_tail : log_rest;
        elasticity[i] = x < 0 ? 1 : odds;
        if (binomial) {  // what the binomial adds to the Poisson
            const double mean = exposure.data[i] * rate[i], survivors = exposure.data[i] - deaths.data[i];
            total += mean + survivors * (x < 0 ? log_rest : log_tail);
            by_predictor.data[i] = mean - survivors * (x < 0 ? odds : 1 / odds);
        }
    }

    for (npy_intp g = 0; g < groups; g++) {
        const npy_intp first = g * causes * years;
        double *__restrict weight = weights + first, *__restrict count = counts + g * years;
        std::fill(top, top + years, -INFINITY);
        std::fill(size, size + years, 0.0);
        for (npy_intp k = 0; k < causes; k++) {
            const double u = level[g * causes + k], v = slope[g * causes + k], *when = time.data + k * years;
#pragma omp simd
            for (npy_intp t = 0; t < years; t++) {
                const double score = weight[k * years + t] = u + v * when[t];
                top[t] = score > top[t] ? score : top[t];
            }
        }
        for (npy_intp k = 0; k < causes; k++)
#pragma omp simd
            for (npy_intp t = 0; t < years; t++) weight[k * years + t] -= top[t];
        total += dot(causes * years, weight, deaths.data + first);
#pragma omp simd
        for (npy_intp i = 0; i < causes * years; i++) weight[i] = vector_exp(weight[i]);
        for (npy_intp k = 0; k < causes; k++)
#pragma omp simd
            for (npy_intp t = 0; t < years; t++) {
                size[t] += weight[k * years + t];
                count[t] += deaths.data[first + k * years + t];
            }
#pragma omp simd
        for (npy_intp t = 0; t < years; t++) {
            terms[t] = log_rate[g * years + t] - vector_log1p(size[t] - 1);
            size[t] = 1 / size[t];
        }
        total += dot(years, terms, count);
        for (npy_intp k = 0; k < causes; k++) {
            const npy_intp row = first + k * years, block = loads[k] * years;
#pragma omp simd
            for (npy_intp t = 0; t < years; t++) {
                weight[k * years + t] *= size[t];
                expected[block + t] += exposure.data[row + t] * rate[g * years + t] * weight[k * years + t];
                observed[block + t] += deaths.data[row + t];
            }
        }
    }

    // A block's total is negative binomial. `expected` then gives way to the factor's conditional mean.
    for (npy_intp f = 0; f < factors; f++) {
        double *residual = by_factor.data + f * years, *mean = expected + f * years, *count = observed + f * years;
        const double *shift = log_factor.data + f * years, variance = std::exp(log_variance[f]);
        std::copy(shift, shift + years, residual);
        if (log_variance[f] <= -200) Poisson::row(years, residual, terms, count, mean, 0);
        else by_variance[f] = NegativeBinomial::row(years, residual, terms, count, mean, log_variance[f]);
        total += sum(years, terms);
#pragma omp simd
        for (npy_intp t = 0; t < years; t++) {
            const double given = vector_exp(shift[t]);
            mean[t] = given * (1 + count[t] * variance) / (1 + given * mean[t] * variance);
        }
    }

    std::vector<double> residuals(causes * years);
    for (npy_intp g = 0; g < groups; g++) {
        const npy_intp first = g * causes * years;
        double *__restrict residual = residuals.data();
        std::fill(scratch, scratch + years, 0.0);
        for (npy_intp k = 0; k < causes; k++) {
            const npy_intp row = first + k * years;
            const double *factor = expected + loads[k] * years;
#pragma omp simd
            for (npy_intp t = 0; t < years; t++) {
                const double mean = exposure.data[row + t] * rate[g * years + t] * weights[row + t];
                scratch[t] += residual[k * years + t] = deaths.data[row + t] - mean * factor[t];
            }
        }
        for (npy_intp k = 0; k < causes; k++) {
            const double v = slope[g * causes + k];
#pragma omp simd
            for (npy_intp t = 0; t < years; t++) {
                residual[k * years + t] -= weights[first + k * years + t] * scratch[t];
                by_time.data[k * years + t] += v * residual[k * years + t];
            }
            by_level[g * causes + k] = sum(years, residual + k * years);
            by_slope[g * causes + k] = dot(years, residual + k * years, time.data + k * years);
        }
        for (npy_intp i = g * years, t = 0; t < years; t++, i++)
            by_predictor[i] = (by_predictor[i] + scratch[t]) * elasticity[i];
    }
    logp[0] = total;
    return 0;
}
