"""One reconstruction from start to end. `reconstruct.py` tells the story of a run."""
