"""What kernels and solvers are built from: arrays, reductions, Krylov methods, FFTs and threads."""
