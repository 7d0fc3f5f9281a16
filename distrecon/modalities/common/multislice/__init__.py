"""Light that scatters many times, by the multi-slice or beam propagation method.

Kamilov et al., "Optical Tomographic Image Reconstruction Based on Beam Propagation and Sparse
Regularization"; Chowdhury et al., "High-resolution 3D refractive index microscopy of
multiple-scattering samples from intensity images".
"""
