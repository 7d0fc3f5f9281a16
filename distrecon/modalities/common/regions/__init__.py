"""Cut a volume that is too large for one solve into regions, and join their results."""
