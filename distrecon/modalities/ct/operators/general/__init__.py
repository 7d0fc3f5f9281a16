"""The model for rays that cross slices: cone beams, laminography, and any other list of views.

The kernels need an upright detector, along whose columns a column of voxels falls. A circular or
helical orbit has one. Any other view is projected onto a virtual upright detector and resampled.
"""
