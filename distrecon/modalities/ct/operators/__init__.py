"""The parallel-beam model: its projector, its kernels and filtered back-projection."""
