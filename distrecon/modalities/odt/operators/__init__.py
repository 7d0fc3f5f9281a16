"""The Rytov, Born and multi-slice models of ODT, and filtered backpropagation."""
