"""Test the views of a turning sample against their geometry. docs/doubts.md gives the methods.

miniature.py shrinks a scan, conditions.py measures how far that is from any set of parallel
projections, and neighbours.py compares adjacent views. readings.py tries other angles, and
motion.py other movements of the sample. centre.py finds the axis at full resolution.
rotation_check.py turns all that into doubts.
"""
