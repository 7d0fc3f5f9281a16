"""Speed, memory and accuracy against their targets. Run with `python -m benchmarks`."""
