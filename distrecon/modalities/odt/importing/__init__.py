"""Open an ODT scan, and turn its complex fields into Rytov data at the rotation axis."""
