"""A simulated ODT scan of a cell or of a user's volume, as fields or as holograms."""
