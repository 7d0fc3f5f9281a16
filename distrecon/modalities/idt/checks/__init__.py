"""Test an IDT scan: its frames against its table of LEDs, and then its volume."""
