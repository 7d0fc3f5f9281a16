import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from PIL import Image

from distrecon.operators.grid import Grid
from distrecon.report.preview import render_preview
from distrecon.report.views import views_of


@pytest.fixture
def figures(monkeypatch):
    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: saved.append(f) or save(f, *a, **k))
    return saved


def cube_preview(pixel_um):
    values = np.zeros((1, 40, 40, 40), "f4")
    values[0, 10, 15:25, 15:25] = 1
    grid = Grid.around_axis(("mu",), pixel_um, 40, 0, 1)
    return render_preview(views_of(values), values.shape, grid, "title")


def test_the_preview_shows_the_sharp_slice_with_a_true_scale_bar(figures):
    values = np.zeros((1, 20, 100, 200), "f4")
    values[0, 13, 40:60, 40:60] = 1
    png = render_preview(
        views_of(values),
        values.shape,
        Grid(("delta_n",), (2.0, 0.5, 0.5), (-10.0, 0.0, 0.0)),
        "title",
    )
    assert png.startswith(b"\x89PNG")
    assert {"z = 16 µm", "20 µm", "delta_n"} <= {t.get_text() for t in figures[0].findobj(Text)}
    (bar,) = figures[0].findobj(AnchoredSizeBar)
    drawn, picture = bar.size_bar.get_children()[0], figures[0].axes[0].images[0]
    assert drawn.get_window_extent().width / picture.get_window_extent().width == pytest.approx(
        0.2, rel=0.02
    )


@pytest.mark.parametrize(
    ("pixel_um", "texts"),
    [
        (1000, {"z = 10 mm", "10 mm", "x (mm)", "mu per mm"}),
        (1, {"z = 10 µm", "10 µm", "x (µm)", "mu per mm"}),
        (0.02, {"z = 200 nm", "200 nm", "x (nm)", "mu per mm"}),
        (None, {"z = 10 px", "10 px", "x (px)", "mu per pixel"}),
    ],
)
def test_lengths_are_in_a_unit_that_suits_the_volume(figures, pixel_um, texts):
    cube_preview(pixel_um)
    assert texts <= {text.get_text() for text in figures[0].findobj(Text)}


@pytest.mark.parametrize("pixel_um", [0.02, 0.1, 1, 1000])
def test_no_label_is_cut_off_at_the_edge_of_the_preview(pixel_um):
    grey = np.asarray(Image.open(io.BytesIO(cube_preview(pixel_um))).convert("L"))
    assert grey[[0, -1]].min() == grey[:, [0, -1]].min() == 255
