"""Optical diffraction tomography of a rotating sample, from its complex fields.

Müller, Schürmann and Guck, "The Theory of Diffraction Tomography". docs/odt.md states the models
and their conventions. A frame is two planes in a row: its real part, and its imaginary part.
"""
