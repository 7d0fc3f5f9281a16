"""Simulated CT scans. They share no code with the projectors or with their geometry.

options.py holds the options, and rays.py turns them into each view's rays. phantom.py has the
analytic shapes, and voxel_phantom.py a user's volume, both with the line integrals of a plain
parallel beam. chords.py and voxel_chords.py integrate them along any rays. samples.py chooses
among these, truth.py voxelises the shapes, and scan.py writes the folder.
"""
