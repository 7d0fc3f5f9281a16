"""A learned field of experts in three dimensions.

energy.py states the energy in torch, and kernels.py computes its gradient on a CPU. prior.py turns
that gradient into a proximal map, and weights.py reads and writes the trained values.
"""
