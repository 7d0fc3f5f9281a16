"""What solvers need from a forward model, and the operators that belong to no modality."""
