"""X-ray and neutron tomography with a parallel beam. docs/ct.md states the conventions."""
