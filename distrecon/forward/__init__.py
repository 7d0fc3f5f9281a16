"""A scan's forward model as a torch module, for a user's own algorithms."""
