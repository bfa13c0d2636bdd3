"""Find a formula's column in a frame, or say why it is not there."""

import difflib
from collections.abc import Collection, Hashable

import pandas as pd

from bambi_ppdcpp.data import cells
from bambi_ppdcpp.messages import listing

# A header is looked for in this many rows of a frame whose column names are something else.
TOP_ROWS = 20


def plain(name: Hashable) -> str:
    return cells.text_key(cells.trim(name))


def matches(name: str, frame: pd.DataFrame) -> list[Hashable]:
    exact = [column for column in frame.columns if column == name]
    return exact or [column for column in frame.columns if plain(column) == plain(name)]


def find(
    name: str, frame: pd.DataFrame, label: str, used: Collection[str], advice: str = ""
) -> Hashable:
    """`used` are all the formula's columns, and `advice` is one more remedy for a missing one."""
    found = matches(name, frame)
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"Column {name!r} is ambiguous in {label}, which has {listing(found)}. Keep "
            "one of them, or rename the others."
        )
    message = f"Column {name!r} is missing from {label}. "
    raise ValueError(message + (_misreading(name, frame) or _guess(name, frame, used) + advice))


def _misreading(name: str, frame: pd.DataFrame) -> str | None:
    """How the file was read wrongly, if the frame shows that."""
    if plain(name) in map(plain, filter(None, frame.index.names)):
        return "It is the frame's index: call reset_index() first."
    top = frame.head(TOP_ROWS)
    for number, (index, row) in enumerate(zip(top.index, top.to_numpy(object), strict=True)):
        # Under a title with no separators, pandas moves all fields but the last to the index.
        fields = [*(index if isinstance(index, tuple) else [index]), *row]
        if plain(name) in map(plain, fields):
            unnamed = list(frame.columns) == list(range(frame.shape[1]))
            return (
                "The column names are in one of its rows, as happens with a title above the "
                f"header. Read the file again with header={number if unnamed else number + 1}."
            )
    if frame.shape[1] == 1 and any(mark in str(frame.columns[0]) for mark in ";\t|"):
        return "The file seems to have another separator: pass sep= to pandas.read_csv."
    return None


def _guess(name: str, frame: pd.DataFrame, used: Collection[str]) -> str:
    taken = {column for other in used for column in matches(other, frame)}
    free = {plain(column): column for column in frame.columns if column not in taken}
    if close := difflib.get_close_matches(plain(name), free, n=1, cutoff=0.6):
        return f"Did you mean {free[close[0]]!r}? If so, rename it."
    return f"Its columns are {listing(frame.columns, 10)}. Add it, or change the formula."
