"""Read and preprocess the frames of an LED-array microscope."""
