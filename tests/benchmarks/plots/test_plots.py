"""Plots mark where the batch grew, and draw a user's text as it is written."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from benchmarks.plots import curves, labels

KEYS = "step", "sfo", "seconds", "batch_size", "loss"
ROWS = [(0, 0, 0, 2, 9), (2, 4, 1, 2, 8), (6, 20, 3, 4, 4), (10, 48, 7, 8, 2)]


@pytest.mark.parametrize(
    "milestones, x, places",
    [
        ([[0, 2], [2, 4], [7, 8]], "step", [2, 7]),
        ([[0, 2], [2, 4], [7, 8]], "sfo", [4, 24]),
        ([[0, 2], [2, 4], [7, 8]], "seconds", [1, 4]),
        (None, "step", [2, 6]),
    ],
)
def test_marks_lie_on_the_curve_where_the_batch_grew(milestones, x, places, monkeypatch):
    monkeypatch.setattr(curves, "png", lambda figure: figure)
    history = [dict(zip(KEYS, row, strict=True)) for row in ROWS]
    curve = curves.Curve("a", [{"history": history, "milestones": milestones}])
    figure = curves.draw("", [[curves.Panel([curve], x, "loss")]])
    line, marks = figure.axes[0].lines
    assert list(marks.get_xdata()) == places
    assert marks.get_ydata() == pytest.approx(np.interp(places, *line.get_data()))
    assert [text.get_text() for text in figure.legends[0].texts] == ["a", "the batch grew"]


def test_growth_before_the_first_evaluation_is_marked_on_the_axis(monkeypatch):
    monkeypatch.setattr(curves, "png", lambda figure: figure)
    history = [dict(zip(KEYS, row, strict=True)) for row in ROWS]
    curve = curves.Curve("a", [{"history": history, "milestones": [[0, 2], [1, 4]]}])
    (axes,) = curves.draw("", [[curves.Panel([curve], "sfo", "loss")]]).axes
    assert axes.lines[-1].get_xydata().tolist() == [[2, 0]]
    assert axes.get_xlim()[0] < 2 and axes.get_ylim()[0] > 1


@pytest.mark.filterwarnings("error")  # matplotlib warns of each glyph that it lacks
def test_no_label_is_mathtext_or_a_box():
    # As mathtext the first part does not parse. Of the bundled fonts, only STIX has the script A.
    label = "$\\nosuch$ é \U0001d49c 猫 \U0010fffd \udce9 \x07"
    figure = Figure()
    axes = figure.add_subplot(title=label, xlabel=label, yscale="log")
    axes.bar([label[:-4], "b"], [1, 1000], label=label)
    axes.legend(title=label)
    axes.annotate(label, (0, 1))
    limits = axes.get_xlim()
    assert labels.png(figure).startswith(b"\x89PNG")
    cat = "猫" if labels._font_with("猫") else "\\u732b"
    assert axes.get_title() == f"$\\nosuch$ é \U0001d49c {cat} \\U0010fffd \\udce9 \\x07"
    assert axes.get_xticklabels()[0].get_text().startswith(f"$\\nosuch$ é \U0001d49c {cat}")
    assert axes.get_xlim() == limits
    assert all(tick.get_parse_math() for tick in axes.get_yticklabels())  # powers of ten
