"""The Born and multi-slice models of IDT, and their kernels."""
