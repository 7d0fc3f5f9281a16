"""What the CPU kernels are built from: threads, SIMD values and large allocations."""
