"""Changes of coordinates that bring a posterior close to a standard normal. docs/sampler.md derives them."""
