"""mbirtorch's model of a cone-beam scan, on the CPU."""

from typing import Any

from benchmarks.cone_scan import ConeScan

AXES = 2, 1, 0
"""The order in which mbirtorch holds our axes (z, y, x)."""


def model_of(scan: ConeScan, views_at_once: int | None = None, **parameters: object) -> Any:
    """Return its `ConeBeamModel` on our grid. It compiles its kernels when they are first used."""
    import mbirtorch

    to_axis_mm, to_detector_mm, pixel_um = scan.cone
    geometry = scan.counts.shape, scan.peer_angles_rad, to_detector_mm, to_axis_mm
    model = mbirtorch.ConeBeamModel(*geometry, view_batch_size=views_at_once)
    model.configure_devices(devices=["cpu"])
    model.set_params(delta_det_row=pixel_um / 1000, delta_det_channel=pixel_um / 1000, verbose=0)
    model.auto_set_recon_geometry()
    model.set_params(**parameters)
    return model
