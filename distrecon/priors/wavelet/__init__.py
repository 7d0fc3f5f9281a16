"""Sparsity in an orthogonal wavelet basis."""
