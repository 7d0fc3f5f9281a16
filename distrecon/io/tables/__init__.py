"""Text files, and the tables and lists of numbers in them."""
