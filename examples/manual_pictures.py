"""Draw the manual's pictures from real runs.

    python examples/manual_pictures.py DATA docs/pictures [NAME ...]

DATA is the folder of measured scans that docs/development.md describes. The picture of the report
needs chromium.
"""

import base64
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import distrecon
from distrecon.report.microscope import microscope_chart

CHROMIUM = (
    "chromium --headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-sync "
    "--disable-background-networking --disable-component-update --hide-scrollbars"
)


def draw(panels, limits, label, colours="gray", pixel_um=None):
    """Return a picture of titled arrays, which share one colour scale."""
    figure = Figure((8.6, 7.5 / len(panels) + 0.3), dpi=100, layout="constrained")
    axes = figure.subplots(1, len(panels))
    for axis, (title, values) in zip(axes, panels.items(), strict=True):
        shown = axis.imshow(values, cmap=colours, vmin=limits[0], vmax=limits[1])
        axis.set_title(title, size=11)
        axis.set_axis_off()
    figure.colorbar(shown, ax=axes, label=label, shrink=0.8)
    if pixel_um:
        height, width = next(iter(panels.values())).shape
        length_um = min((2, 5, 10, 20, 50), key=lambda each: abs(each - width * pixel_um / 5))
        ends = 0.05 * width + np.array([0, length_um / pixel_um])
        axes[0].plot(ends, [0.95 * height] * 2, color="white", linewidth=3)
        axes[0].text(ends.mean(), 0.92 * height, f"{length_um} µm", color="white", ha="center")
    figure.savefig(stream := io.BytesIO())
    return Image.open(stream)


def tooth_slice(data, every=1, **options):
    """Return the part of a slice that holds the tooth, and the rotation centre."""
    with h5py.File(data / "ct-tooth-dxchange" / "tooth.h5") as file:
        names = {"frames": "data", "angles_deg": "theta"}
        scan = {key: file["exchange"][name][::every] for key, name in names.items()}
        scan |= {"flats": file["exchange/data_white"][()], "darks": file["exchange/data_dark"][()]}
    result = distrecon.reconstruct({"modality": "ct", **scan}, **options)
    return result.volume["mu"][0, 140:520, 130:510], result.summary["parameters"]["centre"]


def tooth(data, _):
    """Compare FBP with the default, from a quarter of the views."""
    panels = {
        "FBP from 46 views": tooth_slice(data, 4, solver="direct")[0],
        "The default from 46 views": tooth_slice(data, 4)[0],
        "FBP from all 181 views": tooth_slice(data, solver="direct")[0],
    }
    return draw(panels, (-0.001, 0.01), "mu, per pixel")


def priors(data, _):
    """Compare FBP, total variation and the field of experts on two measured scans."""
    methods = {"FBP": {"solver": "direct"}, "tv": {"prior": "tv"}, "foe": {"prior": "foe"}}
    teeth, pins = {}, {}
    for name, options in methods.items():
        teeth[f"The tooth, {name}"] = tooth_slice(data, **options)[0][110:290, 60:240]
        volume = distrecon.reconstruct(data / "ct-savu-tiffs", **options).volume["mu"]
        pins[f"Savu's scan, {name}"] = volume[len(volume) // 2, 25:135, 25:135]
    shown = (teeth, (-0.002, 0.01)), (pins, (-0.002, 0.012))
    rows = [draw(panels, limits, "mu, per pixel") for panels, limits in shown]
    return Image.fromarray(np.concatenate(rows))


def centre(data, _):
    """Show what a wrong rotation centre does."""
    right, found = tooth_slice(data, solver="direct")
    panels = {"The centre that was found": right}
    for off in (4, 12):
        panels[f"{off} pixels off"] = tooth_slice(data, solver="direct", centre=found + off)[0]
    return draw(panels, (-0.001, 0.01), "mu, per pixel")


def centres(data, folder):
    """Draw a sheet of centres."""
    scan, sheet = data / "ct-tooth-dxchange" / "tooth.h5", folder / "sheet.png"
    distrecon.preview(scan, sheet, centre="288:312:4", box=":,170:490,160:480")
    return Image.open(sheet)


def rings(data, _):
    """Show a measured slice without ring removal, with it, and what it took out."""
    before, after = (tooth_slice(data, solver="direct", rings=each)[0] for each in ("none", "auto"))
    panels = {"--rings none": before, "--rings auto": after, "The difference": before - after}
    return draw(panels, (-0.0015, 0.0015), "mu, per pixel")


def walnut(data, _):
    """Compare FDK with the default, from an eighth of the views."""
    with np.load(data / "ct-walnut-cone" / "walnut_cone.npz") as file:
        scan = {"frames": file["sinogram"].astype(np.float32), "angles_rad": file["angles"]}
    scan |= {"modality": "ct", "values": "attenuation", "geometry": "cone"}
    scan |= {"source_to_axis_mm": 210.66, "source_to_detector_mm": 553.74, "detector_pixel_um": 400}
    runs = {
        "FDK from 30 views": {"solver": "direct", "frames": "0:240:8"},
        "The default from 30 views": {"frames": "0:240:8"},
        "FDK from all 241 views": {"solver": "direct"},
    }
    panels = {
        title: distrecon.reconstruct(scan, bin=2, **options).volume["mu"][:, 64]
        for title, options in runs.items()
    }
    return draw(panels, (0, 0.07), "mu, per mm")


def needle(data, _):
    """Show what --align does for a raw tilt series."""
    raw, aligned = (
        distrecon.reconstruct(data / "et-needle" / "HAADF.mrc", solver="direct", align=each)
        for each in (False, True)
    )
    panels = {
        "Without --align": raw.volume["mu"][128],
        "With --align": (mu := aligned.volume["mu"])[128],
        "The same, along the axis": mu[:, 128],
    }
    top = np.quantile(mu[:, 128], 0.99)
    return draw({title: each / top for title, each in panels.items()}, (0, 1), "relative density")


def algae(data, _):
    """Show the absorption of the algae at the depths of two filaments."""
    volume = distrecon.reconstruct(data / "idt-algae" / "scan.toml").volume
    panels = {
        f"z = {z_um} µm": volume["kappa"][round((z_um - volume.origin_um[0]) / volume.voxel_um[0])]
        for z_um in (0, 75)
    }
    limits = 0, np.quantile(list(panels.values()), 0.999)
    return draw(panels, limits, "kappa (absorption)", colours="magma", pixel_um=volume.voxel_um[2])


def hl60(data, folder):
    """Show three sections through the measured cell."""
    with tarfile.open(data / "odt-odtbrain" / "qlsi_3d_hl60-cell_A140.tar.lzma") as archive:
        archive.extractall(folder, filter="data")
    scan = shutil.copy(Path(__file__).with_name("hl60.toml"), folder / "scan.toml")
    volume = distrecon.reconstruct(scan).volume
    index = 1.335 + volume["delta_n"]
    panels = {
        f"The middle {plane} section": index.take(index.shape[axis] // 2, axis)
        for axis, plane in enumerate(("y-x", "z-x", "z-y"))
    }
    limits = 1.335, index.max()
    return draw(panels, limits, "refractive index", colours="magma", pixel_um=volume.voxel_um[2])


def multislice(_, folder):
    """Compare the Born and multi-slice models on dense beads."""
    made = distrecon.simulate_idt(folder / "beads", size=128, beads=4, diameter_um=5, contrast=0.04)
    truth = distrecon.read_volume(made["truth"])
    z = truth["delta_n"].sum((1, 2)).argmax()
    panels = {"The truth": truth["delta_n"][z]}
    for model in ("born", "multislice"):
        volume = distrecon.reconstruct(made["scan"], model=model).volume
        panels[f"--model {model}"] = volume["delta_n"][z]
    return draw(panels, (0, 0.045), "delta_n", colours="magma", pixel_um=truth.voxel_um[2])


def calibration(data, _):
    """Show the report's chart of the algae's microscope."""
    found = distrecon.reconstruct(data / "idt-algae", iterations=1, crop="128:384,128:384").summary
    picture = base64.b64decode(microscope_chart(found["calibration"]).partition(",")[2])
    return Image.open(io.BytesIO(picture)).resize((1040, 420), Image.Resampling.LANCZOS)


def halo(data, _):
    """Show a slice of the algae without and with the constraint."""
    runs = {
        title: distrecon.reconstruct(data / "idt-algae", crop="128:384,128:384", nonnegative=given)
        for title, given in (("The default", False), ("--nonnegative", True))
    }
    panels = {title: run.volume["delta_n"][13] for title, run in runs.items()}
    top = np.quantile(panels["--nonnegative"], 0.999)
    return draw(panels, (-top / 2, top), "delta_n", pixel_um=0.6455)


def smear(data, folder):
    """Show a frame of the aberrated smear beside its reconstruction."""
    (folder / "blood_aberration.mat").symlink_to(
        data.resolve() / "fpm-bloodsmear/blood_aberration.mat"
    )
    scan = shutil.copy(Path(__file__).with_name("blood_aberration.toml"), folder)
    volume = distrecon.reconstruct(scan, upsample=3, crop="40:104,40:104").volume
    delta_n, kappa = 2 * np.pi / 0.63 * volume.values[:, 0]
    frame = distrecon.operator(scan, crop="40:104,40:104").frames[1].numpy()
    panels = {
        "A frame": np.sqrt(1 + frame).repeat(3, 0).repeat(3, 1),
        "Amplitude": np.exp(-kappa),
        "Phase": 0.85 + 0.4 * delta_n,
    }
    return draw(panels, (0.3, 1.35), "amplitude, or 0.85 + 0.4 · phase", pixel_um=1.845 / 3)


def strength(_, folder):
    """Show too low a strength, the default, and too high a strength."""
    made = distrecon.simulate_ct(folder / "rod", size=192, frames=120, shapes=80, photons=500)
    panels = {
        title: distrecon.reconstruct(made["scan"], strength=factor).volume["mu"][8]
        for title, factor in (("Too low: 0.1", 0.1), ("The default: 1", 1), ("Too high: 16", 16))
    }
    return draw(panels, (0, distrecon.read_volume(made["truth"])["mu"][8].max()), "mu, per mm")


def report(_, folder):
    """Photograph the top of the report of docs/first-run.md."""
    made = distrecon.simulate_idt(folder / "beads", size=96, slices=9, beads=4)
    result = distrecon.reconstruct(made["scan"], folder / "beads.ome.zarr", holdout=8)
    page, shot = Path(result.summary["report"]), folder / "report.png"
    page.write_text(page.read_text().replace(f"{folder}/", ""))  # hide the temporary folder
    options = f"--user-data-dir={folder}/profile", f"--screenshot={shot}", "--window-size=900,1380"
    subprocess.run([*CHROMIUM.split(), *options, page.as_uri()], check=True, capture_output=True)
    return Image.open(shot)


PICTURES = {
    each.__name__: each
    for group in (
        (tooth, priors, centre, centres, rings, walnut, needle),
        (algae, calibration, halo, smear, hl60, multislice, strength, report),
    )
    for each in group
}

if __name__ == "__main__":
    data, output = map(Path, sys.argv[1:3])
    output.mkdir(exist_ok=True)
    for name in sys.argv[3:] or PICTURES:
        with tempfile.TemporaryDirectory() as temporary:
            picture = PICTURES[name](data, Path(temporary).resolve())
            small = picture.convert("RGB").quantize(192, Image.Quantize.MAXCOVERAGE)
            small.save(output / f"{name}.png", optimize=True)
