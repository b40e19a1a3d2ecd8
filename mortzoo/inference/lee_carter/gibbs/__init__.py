"""The Metropolis-within-Gibbs sampler of van Berkum, Antonio and Vellekoop (2017)."""
