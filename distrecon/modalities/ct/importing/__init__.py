"""CT scans: beamline files and their keys, and the way from counts to attenuation."""
