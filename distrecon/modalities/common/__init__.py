"""What several modalities share. Nothing here knows which modality it serves.

rotation.py and rotation_model.py describe a sample that turns, optics.py holds optical quantities,
and options.py has the base of a model's options. The subfolders hold steps of the import,
multi-slice propagation, the ways to cut a volume into regions, and parts of the simulators.
"""
