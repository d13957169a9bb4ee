"""One look for every figure, and figures as small PNGs."""

import io
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

_STYLE: Any = {
    "font.size": 10,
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
    with _drawing, matplotlib.rc_context(_STYLE):
        yield Figure(figsize=(width, height), dpi=130)


def png(drawn: Figure) -> bytes:
    raw, small = io.BytesIO(), io.BytesIO()
    drawn.savefig(raw, format="png", pil_kwargs={"compress_level": 0})
    image = Image.open(raw).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(small, "png")
    return small.getvalue()


def short(name: str, length: int = 36) -> str:
    return name if len(name) <= length else name[: length - 1] + "…"
