"""RTK's projectors and FDK on the CPU, from arrays to arrays."""

from typing import Any

import numpy as np
import torch

from benchmarks.cone_scan import ConeScan

LAYOUTS = {"its usual layout": (2, 0, 1), "z innermost": (2, 1, 0)}
"""The orders of our axes (z, y, x) for which RTK's back-projectors have fast loops."""
_WORLD = 1, 0, 2  # RTK turns about its y, and its (x, y, z) are these of our axes


class Rtk:
    """RTK with a scan's geometry, on as many threads as torch has.

    Its volumes have our axes in the order `axes`.
    """

    def __init__(self, scan: ConeScan, axes: tuple[int, ...]) -> None:
        import itk

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self._itk, self._image = itk, itk.Image[itk.F, 3]
        self._direction = itk.matrix_from_array(np.equal.outer(_WORLD, axes[::-1]).astype(float))
        self._frames_shape, self._volume_shape = scan.counts.shape, scan.truth.shape
        to_axis_mm, to_detector_mm, pixel_um = scan.cone
        self._pixel_mm, self._geometry = pixel_um / 1000, itk.ThreeDCircularProjectionGeometry.New()
        for angle_deg in np.degrees(scan.peer_angles_rad):
            self._geometry.AddProjection(to_axis_mm, to_detector_mm, angle_deg)

    def forward(self, volume: np.ndarray) -> np.ndarray:
        """Return the line integrals by Joseph's method, its only one for cone beams on a CPU."""
        method = self._itk.JosephForwardProjectionImageFilter[self._image, self._image].New()
        frames = np.zeros(self._frames_shape, np.float32)
        return self._added(method, self._image_of(frames, self._pixel_mm), self._volume_of(volume))

    def adjoint(self, frames: np.ndarray) -> np.ndarray:
        """Return the exact transpose of `forward`."""
        method = self._itk.JosephBackProjectionImageFilter[self._image, self._image].New()
        return self._to_volume(method, frames)

    def back_project(self, frames: np.ndarray) -> np.ndarray:
        """Return the voxel-driven back-projection, which is faster but only near the transpose."""
        method = self._itk.BackProjectionImageFilter[self._image, self._image].New()
        return self._to_volume(method, frames)

    def fdk(self, frames: np.ndarray, views_at_once: int) -> np.ndarray:
        """Return the FDK reconstruction, with the plain ramp filter."""
        method = self._itk.FDKConeBeamReconstructionFilter[self._image].New()
        method.SetProjectionSubsetSize(views_at_once)
        return self._to_volume(method, frames)

    def _to_volume(self, method: Any, frames: np.ndarray) -> np.ndarray:
        volume = np.zeros(self._volume_shape, np.float32)
        return self._added(method, self._volume_of(volume), self._image_of(frames, self._pixel_mm))

    def _added(self, method: Any, total: Any, source: Any) -> np.ndarray:
        """Run a filter that adds to its first input, and return a copy that outlives the images."""
        method.SetInput(0, total)
        method.SetInput(1, source)
        method.SetGeometry(self._geometry)
        method.Update()
        return self._itk.array_from_image(method.GetOutput())

    def _volume_of(self, cube: np.ndarray) -> Any:
        image = self._image_of(cube, 1.0)
        image.SetDirection(self._direction)
        return image

    def _image_of(self, values: np.ndarray, step_mm: float) -> Any:
        image = self._itk.image_view_from_array(values)
        image.SetSpacing([step_mm] * 3)
        image.SetOrigin([-step_mm * (size - 1) / 2 for size in values.shape[::-1]])
        return image
