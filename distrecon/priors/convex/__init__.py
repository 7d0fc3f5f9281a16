"""Learned convex priors: input-convex networks, and their epigraphical form."""
