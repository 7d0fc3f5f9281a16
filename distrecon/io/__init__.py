"""Users' files in, the Zarr dataset, and the OME-Zarr volume out."""
