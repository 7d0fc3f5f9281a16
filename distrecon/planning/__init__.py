"""Decide how a run will go, and what memory, disk and time it will take, before it starts."""
