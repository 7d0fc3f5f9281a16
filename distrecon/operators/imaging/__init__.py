"""Operators on single images: blur, masks and Fourier sampling. Frames are the image's slices."""
