"""Restore single images and stacks."""
