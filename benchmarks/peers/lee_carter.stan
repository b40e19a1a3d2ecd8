// The model as a Stan user would write it. See common.py for the prior of beta.
functions {
  // The same rotation onto the plane of zero sum that PyMC and NumPyro use.
  vector zero_sum(vector free) {
    real n = rows(free) + 1;
    return append_row(free - sum(free) / (n + sqrt(n)), -sum(free) / sqrt(n));
  }
}
data {
  int ages;
  int years;
  int deaths[ages * years];  // a year at a time
  vector[ages * years] log_exposure;
  vector[ages] level;
  real pull;
  real drift_mean;
  real drift_sd;
  real sigma_shape;
  real sigma_rate;
}
parameters {
  vector[ages] alpha;
  vector[ages - 1] beta_free;
  vector[years - 1] kappa_free;
  real drift;
  real<lower=0> sigma;
}
transformed parameters {
  vector[ages] beta = 1.0 / ages + zero_sum(beta_free);
  vector[years] kappa = zero_sum(kappa_free);
}
model {
  real len = sqrt(dot_self(beta));
  alpha ~ normal(level, 1);
  target += pull / len - ages * log(len);
  drift ~ normal(drift_mean, drift_sd);
  sigma ~ gamma(sigma_shape, sigma_rate);
  target += normal_lpdf(tail(kappa, years - 1) - head(kappa, years - 1) | drift, sigma);
  deaths ~ poisson_log(log_exposure + to_vector(rep_matrix(alpha, years) + beta * kappa'));
}
