"""Priors that sum a function of the gradient's length: total variation, Beltrami and quadratic."""
