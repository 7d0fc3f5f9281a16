"""`restore` with no option but the prior, on the first seven pictures of Set12 (256²)."""

from collections.abc import Iterator

import numpy as np
import scipy.ndimage

import distrecon
from benchmarks.harness import Figure
from benchmarks.pictures import absent, psnr_db, set12, with_noise
from tests.pictures import scratches

HALF = np.random.default_rng(0).random((256, 256)) < 0.5
SCRATCHED = scratches(HALF.shape)
CASES = {
    "noise 0.1": (distrecon.denoise, lambda x: with_noise(x, 0.1), {}),
    "blur 2, noise 0.01": (
        distrecon.deblur,
        lambda x: with_noise(scipy.ndimage.gaussian_filter(x, 2), 0.01),
        {"blur_sigma": 2},
    ),
    "half missing": (distrecon.inpaint, lambda x: x * HALF, {"mask": HALF}),
    "scratches": (distrecon.inpaint, lambda x: x * SCRATCHED, {"mask": SCRATCHED}),
}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("images-grey"):
        return
    pictures = [set12(number) for number in range(1, 8)]
    for case, (restore, spoil, options) in CASES.items():
        for prior in ("cnn", "beltrami", "tv", "wavelet", "quadratic"):
            runs = [restore(spoil(each), prior=prior, **options) for each in pictures]
            psnr = np.mean(list(map(psnr_db, (run.values for run in runs), pictures)))
            seconds = np.median([run.summary["seconds"] for run in runs])
            yield Figure(f"{case}, {prior}, in {seconds:.2f} s", psnr, "dB")
