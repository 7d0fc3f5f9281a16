"""The public functions, which alone wire the layers together. Each command is one of them."""
