"""Choose the weight of the prior by trials on held-out frames, for --strength auto."""
