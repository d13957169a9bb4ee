"""One look for every figure, and figures as small PNGs."""

import io
import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font_names
from PIL import Image

_STYLE: Any = {
    "font.size": 10,
    "svg.fonttype": "none",  # so the browser draws the text, in whatever script it is
    "svg.hashsalt": "cpd",
    "text.parse_math": False,  # class names are text, whatever dollar signs they hold
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#777777",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "figure.constrained_layout.use": True,
}
_drawing = threading.RLock()  # matplotlib's style is global

logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)


@contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    with _drawing, matplotlib.rc_context(_STYLE | {"font.family": [*_fonts(), "sans-serif"]}):
        yield Figure(figsize=(width, height), dpi=130)


def png(drawn: Figure) -> bytes:
    raw, small = io.BytesIO(), io.BytesIO()
    drawn.savefig(raw, format="png", pil_kwargs={"compress_level": 0})
    image = Image.open(raw).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(small, "png")
    return small.getvalue()


def svg(drawn: Figure) -> bytes:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        drawn.savefig(
            stream := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None}
        )
    return stream.getvalue()


@cache
def _fonts() -> list[str]:
    """For a PNG: matplotlib's own, then any on this machine that are known for other scripts."""
    wide = "Noto Sans", "Arial Unicode", "PingFang", "Microsoft YaHei", "Nirmala", "WenQuanYi"
    return ["DejaVu Sans", *sorted(name for name in get_font_names() if name.startswith(wide))]


def short(name: str, length: int = 36) -> str:
    return name if len(name) <= length else name[: length - 1] + "…"
