"""The solver sgp-learned, whose steps a network proposes and a line search checks."""
