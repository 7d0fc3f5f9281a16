import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from distrecon.operators.grid import Grid
from distrecon.report.preview import render_preview
from distrecon.report.views import views_of


def test_the_preview_shows_the_sharp_slice_with_a_true_scale_bar(monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: figures.append(f) or save(f, *a, **k))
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
