"""What the simulators share: a phantom of beads, a microscope, and the output folder.

They use physics other than the model that is inverted, so that each tests the other.
"""
