import matplotlib
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from samples import prose

from gzattn.lab.inspection import Inspection
from gzattn.lab.inspection.figure import STYLE, draw
from gzattn.masks import MaskConfig


def drawn(text, name="text", index=0, **settings):
    inspection = Inspection(name, text, MaskConfig(**settings), 12, 8192)
    with matplotlib.rc_context(STYLE):
        figure = draw(inspection, index)
        FigureCanvasAgg(figure).draw()
        return figure, inspection.passage(index), figure.get_tightbbox()


def test_the_figure_shows_the_chosen_sequence():
    figure, passage, _ = drawn(prose(20_000), index=1)
    ratios, *masks = figure.axes
    assert "sequence 2 of 3" in figure.get_suptitle()
    assert ratios.collections[1].get_offsets()[:, 1].tolist() == passage.ratios.tolist()
    assert ratios.lines[0].get_ydata().tolist() == passage.thresholds.tolist()
    titles = [axes.get_title().splitlines()[0] for axes in masks]
    assert titles == ["Local heads (6)", "Long-range heads (3)", "Hybrid heads (3)", "BigBird"]


@pytest.mark.parametrize(
    ("length", "settings"),
    [
        (8192, {}),
        (700, {}),
        (8192, {"method": "longformer"}),
        (8192, {"block_size": 4}),
        (8192, {"method": "lz"}),
    ],
    ids=str,
)
def test_no_label_is_cut_off(length, settings):
    figure, _, used = drawn(prose(length), "A_Long_Name_" * 20, **settings)
    assert (used.min >= 0).all()
    assert (used.max <= figure.get_size_inches()).all()


def test_markup_is_drawn_as_text(marked_up):
    figure, _, _ = drawn(marked_up.read_bytes(), marked_up.name, block_size=64)
    assert figure.get_suptitle().startswith(r"<i>$x_{$ [red]\x1b[31m.txt")


@pytest.mark.parametrize(
    ("suffix", "start"), [(".PNG", b"\x89PNG"), (".svg", b"<?xml"), (".pdf", b"%PDF")]
)
def test_every_format_takes_markup_under_any_matplotlib_settings(cli, marked_up, suffix, start):
    out = marked_up.with_name(f"figure{suffix}")
    with matplotlib.rc_context({"text.usetex": True}):
        status, _, err = cli("inspect", marked_up, "--out", out)
    assert (status, err) == (0, f"wrote {out}\n")
    assert out.read_bytes().startswith(start)
