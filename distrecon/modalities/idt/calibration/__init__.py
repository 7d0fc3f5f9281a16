"""Find a microscope's pupil and its LEDs' true positions and brightness from its frames alone.

bright_field.py fits them without a volume, by the likelihood in likelihood.py. dark_field.py finds
the exposure and the stray light of the dark-field frames. find.py decides what is applied.
"""
