"""Draw a user's labels and file names as they are written: no mathtext, and no empty boxes."""

import io
from functools import cache

from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.category import StrCategoryFormatter
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedFormatter, FuncFormatter

_FONT = "DejaVu Sans"  # ships with matplotlib


def png(figure: Figure) -> bytes:
    _make_literal(figure)
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()


def _make_literal(figure: Figure) -> None:
    """A character that no installed font has is shown by its escape, as in \\u4e2d."""
    ticks: set[Text] = set()
    for axis in figure.findobj(Axis):
        ticks.update(axis.findobj(Text))
        ticks.discard(axis.label)
        # Numbers keep their mathtext. Ticks are labelled anew on drawing, so set them for good.
        formatter = axis.get_major_formatter()
        if isinstance(formatter, FixedFormatter | FuncFormatter | StrCategoryFormatter):
            places = axis.get_majorticklocs()
            labels = formatter.format_ticks(list(places))
            low, high = axis.get_view_interval()
            axis.set_ticks(places, [_legible(label) for label in labels])
            axis.set_view_interval(low, high, ignore=True)
            ticks.difference_update(axis.get_majorticklabels())
    for text in figure.findobj(Text):
        if text not in ticks:
            content = _legible(text.get_text())
            others = {_font_with(character) for character in content} - {_FONT, None}
            text.set(text=content, parse_math=False, fontfamily=[_FONT, *sorted(map(str, others))])


def _legible(text: str) -> str:
    return "".join(c if c == "\n" or _font_with(c) else ascii(c)[1:-1] for c in text)


@cache
def _font_with(character: str) -> str | None:
    if character.isprintable() or (character.isspace() and not character.isascii()):
        # Last Resort has a box for every character.
        names = {font.name for font in font_manager.fontManager.ttflist if font.style == "normal"}
        for name in (_FONT, *sorted(name for name in names if "Last Resort" not in name)):
            if ord(character) in _characters(name):
                return name
    return None


@cache
def _characters(font: str) -> frozenset[int]:
    try:
        path = font_manager.findfont(
            font_manager.FontProperties(family=[font]), fallback_to_default=False
        )
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError, ValueError):  # removed since matplotlib listed it, or damaged
        return frozenset()
