"""Methods that serve one model of a population, other than Lee-Carter and Li-Lee."""
