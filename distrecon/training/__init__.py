"""Train the networks that priors use."""
