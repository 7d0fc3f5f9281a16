"""Open a CT scan, and turn its counts into attenuation.

keys.py opens a scan, with beamline/ for files that describe themselves. scan.py runs the import,
whose steps are the other modules.
"""
