"""What `distrecon doctor` finds out about this machine, and about the workers of a cluster."""
