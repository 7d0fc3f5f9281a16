"""The ways to take a proximal step on one block's share of the data term."""
