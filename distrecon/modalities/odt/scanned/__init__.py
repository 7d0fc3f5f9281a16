"""A sample that stands still under scanned illumination. z is the optical axis, as in IDT.

Wolf, "Three-dimensional structure determination of semi-transparent objects from holographic data";
Sung et al., "Optical diffraction tomography for high resolution live cell imaging".
"""
