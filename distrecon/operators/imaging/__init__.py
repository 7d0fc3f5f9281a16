"""What spoils a single image: blur and missing pixels. Frames are the image's slices."""
