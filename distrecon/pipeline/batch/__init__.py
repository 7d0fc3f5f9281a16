"""Several scans into one folder. docs/batches.md describes this for users."""
