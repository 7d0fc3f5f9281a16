"""Intensity diffraction tomography in the first Born approximation.

Ling, Tahir, Lin, Lee and Tian, "High-throughput intensity diffraction tomography with a
computational microscope". docs/idt.md states the model and its conventions.
"""
