"""Synthetic scans with a known truth, made by physics other than the model that is inverted."""
