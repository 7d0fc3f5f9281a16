"""From complex fields as they were saved, to the Rytov data at the rotation axis."""
