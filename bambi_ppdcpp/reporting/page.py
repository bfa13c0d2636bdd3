"""What a page is made of, and the page itself. All text is plain, and the template escapes it."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import jinja2
import matplotlib.figure
import matplotlib.style
from matplotlib import ticker

from bambi_ppdcpp.reporting.prose import finding, has_code
from bambi_ppdcpp.wording import brief


@dataclass(frozen=True)
class Text:
    text: str
    role: str = "plain"  # or "lead", "note", "omitted" or "heading"
    in_full: str = ""  # the same with its code, which only the last part shows
    kind = "text"


@dataclass(frozen=True)
class Items:
    items: Sequence[str]
    role: str = "plain"  # or "warnings" or "references"
    in_full: Sequence[str] = ()  # those that lost some code, which only the last part shows
    kind = "items"


@dataclass(frozen=True)
class Table:
    """The first cell of a row names it. With no header, the others are text and not numbers."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    kind = "table"


@dataclass(frozen=True)
class Figure:
    caption: str
    source: str  # a data URI
    kind = "figure"


Block = Text | Items | Table | Figure


def omitted(reason: str) -> Text:
    """Say why something is not on the page. `reason` may end with code that would bring it."""
    text = f"Left out: {reason}"
    return Text(finding(text), "omitted", text if has_code(text) else "")


def messages(texts: Sequence[str], role: str = "plain") -> Items:
    """A list of the package's own messages, without their code."""
    findings = list(dict.fromkeys(map(finding, texts)))
    return Items(findings, role, [text for text in texts if has_code(text)])


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html")


@dataclass(frozen=True, repr=False)
class Report:
    """What `report` returns. A notebook shows it, and `html` or `str` gives the whole page."""

    title: str
    subtitle: str
    parts: dict[str, list[Block]]

    @property
    def html(self) -> str:
        return _template().render(page=self, standalone=True)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the page to a file, in UTF-8."""
        Path(path).expanduser().write_text(self.html, encoding="utf-8")

    def _repr_html_(self) -> str:
        return _template().render(page=self, standalone=False)

    def __str__(self) -> str:
        return self.html

    def __repr__(self) -> str:
        return f"<Report {self.title!r}: see .html and .save(path)>"


# Text stays text, so the browser finds a font for any script, and a reader can search a PDF.
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "report", "font.size": 9, "savefig.dpi": 150}
NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def figure(
    caption: str,
    draw: Callable[[Any], Any],
    height: float = 3,
    panels: int = 1,
    ratios: Sequence[float] | None = None,
) -> Figure:
    """`draw` gets one Axes, or a column of `panels` of them, whose heights have these `ratios`."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        canvas = matplotlib.figure.Figure((7.5, height), layout="constrained")
        draw(canvas.subplots(panels, height_ratios=ratios))
        text = io.StringIO()
        canvas.savefig(text, format="svg", metadata=NO_METADATA, bbox_inches="tight")
    svg = NOT_XML.sub(" ", text.getvalue())
    encoded = base64.b64encode(svg[svg.index("<svg") :].encode()).decode()
    return Figure(caption, f"data:image/svg+xml;base64,{encoded}")


def log_axis(ax: Any, which: Literal["x", "y"]) -> None:
    """Make an axis logarithmic, with plain numbers at a density that suits its range."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    steps = (1,) if high > 300 * low else (1, 2, 5)
    locator = ticker.LogLocator(subs=steps) if high > 8 * low else ticker.MaxNLocator(6)
    axis.set(major_locator=locator, minor_locator=ticker.NullLocator())
    axis.set_major_formatter(lambda value, _: brief(value, 6))
