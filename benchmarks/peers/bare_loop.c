// The Poisson Lee-Carter likelihood and its gradient and nothing else, compiled with every liberty.
#include <math.h>

double bare_loop(int repeats, int ages, int years, const double *restrict alpha, const double *restrict beta,
                 const double *restrict kappa, const double *restrict deaths, const double *restrict exposure,
                 double *restrict by_alpha, double *restrict by_beta, double *restrict by_kappa) {
    double logp = 0;
    while (repeats--) {
        __asm__ volatile("" ::: "memory");  // so that no repeat is optimised away
        for (int t = 0; t < years; t++) by_kappa[t] = 0;
        for (int x = 0; x < ages; x++) {
            double level = 0, loading = 0;
#pragma omp simd reduction(+ : logp, level, loading)
            for (int t = 0; t < years; t++) {
                const double eta = alpha[x] + beta[x] * kappa[t], mean = exposure[x * years + t] * exp(eta);
                const double residual = deaths[x * years + t] - mean;
                logp += deaths[x * years + t] * eta - mean;
                level += residual;
                loading += residual * kappa[t];
                by_kappa[t] += residual * beta[x];
            }
            by_alpha[x] = level;
            by_beta[x] = loading;
        }
    }
    return logp;
}
