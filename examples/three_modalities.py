"""Simulate and reconstruct a scan of each modality, and draw the README's picture.

python examples/three_modalities.py docs/modalities.png [SIZE]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from matplotlib.figure import Figure

import distrecon

output, size = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 128
scans = {
    "CT": (distrecon.simulate_ct, {"slices": size, "frames": 90, "shapes": 80, "photons": 1000}),
    "IDT": (distrecon.simulate_idt, {"slices": 7, "frames": 24}),
    "ODT": (distrecon.simulate_odt, {"frames": 30, "photons": 300, "contrast": 0.015}),
}
figure = Figure((12, 2.301), layout="constrained")  # older Matplotlib makes 229 pixels of 2.3
panels = figure.subplots(1, 2 * len(scans))
for (name, (simulate, options)), left, right in zip(
    scans.items(), panels[::2], panels[1::2], strict=True
):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary, name)
        scan = simulate(folder, size=size, **options)["scan"]
        volume = distrecon.reconstruct(scan).volume.values[0]
        if tiffs := sorted(folder.glob("images/*.tif")):
            frame = tifffile.imread(tiffs[-1])
        else:
            frame = np.angle(np.load(folder / "fields.npy")[0])
    for panel, picture, title, colours in (
        (left, frame, f"{name}: a frame", "gray"),
        (right, volume[len(volume) // 2], "a slice of the volume", "magma"),
    ):
        panel.imshow(picture, cmap=colours)
        panel.set_title(title, size=11)
        panel.set_axis_off()
figure.savefig(output, dpi=100)
