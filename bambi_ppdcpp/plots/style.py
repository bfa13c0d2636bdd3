"""The colours, markers, axes and legend that all the plots share.

Series differ in colour, marker and dash at once, so that they can be told apart in greyscale.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Legend = list[tuple[Any, str]]  # pairs of a Matplotlib artist and its label

# Okabe and Ito's palette for colour-blind readers, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^DvP<>"
DASHES = ("-", "--", "-.", ":")
# The style of a reference line.
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "zorder": 1}


def series(number: int) -> tuple[str, str, str]:
    """The colour, the marker and the line style of the series with this number."""
    return (
        COLOURS[number % len(COLOURS)],
        MARKERS[number % len(MARKERS)],
        DASHES[number % len(DASHES)],
    )


def axes(ax: "Axes | None") -> "Axes":
    """The user's Axes, checked, or those of a new figure if `ax` is None."""
    if ax is None:
        import matplotlib.pyplot as plt  # chooses a backend, so not on import

        ax = plt.subplots(figsize=(7.5, 4), layout="constrained")[1]
    if not hasattr(ax, "set_xlabel"):
        raise TypeError(f"`ax` must be one Matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def finish(ax: "Axes", xlabel: str, ylabel: str, legend: Legend) -> "Axes":
    """Label the axes, and put the legend beside them.

    Text is never parsed as mathematics, since the user's names may contain dollar signs.
    """
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        handles = [handle for handle, _ in legend]
        box = ax.legend(
            handles,
            ["."] * len(legend),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            edgecolor="0.7",
        )
        # Set afterwards, because Matplotlib hides a label that starts with an underscore.
        for text, (_, label) in zip(box.get_texts(), legend, strict=True):
            text.set(text=label, parse_math=False)
    return ax
