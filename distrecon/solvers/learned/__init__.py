"""Steps that a network proposes, and a line search checks."""
