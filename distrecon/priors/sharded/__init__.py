"""Priors on a volume that several workers share: the denoiser, and the formula of a convex one."""
