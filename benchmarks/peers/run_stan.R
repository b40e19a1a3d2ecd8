# Rscript run_stan.R MODEL.stan IN.json OUT.json
suppressMessages(library(rstan))
paths <- commandArgs(trailingOnly = TRUE)
given <- jsonlite::fromJSON(paths[2])
now <- function() proc.time()[["elapsed"]]

began <- now()
model <- stan_model(paths[1], boost_lib = "/usr/include")
compiled <- now()
fit <- sampling(
  model, given$data, chains = given$chains, iter = 2 * given$draws, cores = given$cores, seed = given$seed,
  init = function() given$start, refresh = 0
)
sampled <- now()

sampler <- get_sampler_params(fit)
steps <- sum(sapply(sampler, function(chain) sum(chain[, "n_leapfrog__"])))
names <- c("alpha", "beta", "kappa", "drift", "sigma")
result <- list(
  compiling = compiled - began,
  sampling = sampled - compiled,
  step = sum(get_elapsed_time(fit)) / steps,
  divergences = get_num_divergent(fit),
  draws = sapply(names, function(name) as.array(fit, pars = name), simplify = FALSE)
)
jsonlite::write_json(result, paths[3], digits = NA, auto_unbox = TRUE)
