"""Measure a CT scan's geometry from its frames.

measure.py is the entry. parallel.py uses the mirror symmetry of parallel views. For other rays,
orbit.py searches with the small reconstructions of matching.py, and so does alignment.py for each
frame's shift. doubts.py names the cause if no geometry fits.
"""
