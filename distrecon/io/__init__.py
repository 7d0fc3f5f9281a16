"""All that is read from or written to storage, for any modality.

readers/ and tables/ decode users' files, and stack.py and streaming.py present them as frames.
scan.py imports those into the Zarr dataset of dataset.py. volume.py, export.py and checkpoints.py
write results, and outputs.py puts them in place safely. images.py serves `restore` and `train`.
"""
