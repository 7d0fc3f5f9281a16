"""Steps that several modalities' imports share: angles, darks, frame statistics and notes."""
