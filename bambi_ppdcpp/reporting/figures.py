"""Plots as images inside the page. Pyplot never sees them, so none is shown or left open."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.figure
import matplotlib.style

from bambi_ppdcpp.reporting.page import Figure

# Text stays text, so the browser finds a font for any script, and a reader can search a PDF.
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "report", "font.size": 9, "savefig.dpi": 150}
NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def figure(caption: str, draw: Callable[[Any], Any], height: float = 3, panels: int = 1) -> Figure:
    """`draw` gets one Axes, or a column of `panels` of them."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        canvas = matplotlib.figure.Figure((7.5, height), layout="constrained")
        draw(canvas.subplots(panels))
        text = io.StringIO()
        canvas.savefig(text, format="svg", metadata=NO_METADATA, bbox_inches="tight")
    svg = NOT_XML.sub(" ", text.getvalue())
    encoded = base64.b64encode(svg[svg.index("<svg") :].encode()).decode()
    return Figure(caption, f"data:image/svg+xml;base64,{encoded}")
