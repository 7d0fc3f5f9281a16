"""What a user may give `solve` as an operator, and how it becomes a model."""
