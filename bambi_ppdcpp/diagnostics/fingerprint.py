"""What identifies a model, so that a fit of another one can be told from its own.

The fingerprint is saved with every result, and must come out the same on any machine and with
either generation of Bambi. So only the user's own values are hashed. Whatever was computed from
them is kept as numbers, and compared with a tolerance. Aliases, the names of the studies, and the
order of rows and of terms leave the posterior as it is, and are no part of it.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.versions import constants, regressions

# Each entry, as an error names it.
ENTRIES = {
    "formula": "another formula",
    "family": "another family",
    "link": "another link",
    "known_sigma": "another `known_sigma`",
    "current": "other current data",
    "historical": "other historical data",
    "cuts": "other cuts",
    "coding": "other values of the formula's terms, as when a level or a Python variable changes",
    "case_weights": "other case weights",
    "priors": "other priors",
    "centred": "another `center_predictors`",
    "potentials": "other potentials",
    "rule": "another rule",
    "cap": "another `max_borrowed`",
    "weights": "other weights",
}
# Those that give the parameters their meaning, whatever the data and the prior.
LIKELIHOOD = ("formula", "family", "link", "known_sigma", "cuts")
# An entry that follows from others is named only if they are the same.
DATA = ("current", "historical")
FOLLOWS = {
    **dict.fromkeys(DATA, ("formula",)),  # which chooses the columns
    "cuts": ("family", "current"),
    "coding": ("formula", "family", *DATA),
    "case_weights": ("formula", *DATA),
    "priors": (*LIKELIHOOD, "current", "coding"),
    "weights": (*LIKELIHOOD, *DATA, "priors", "case_weights", "rule", "cap"),
}
SHOWN = (*LIKELIHOOD, "rule", "cap")
TOLERANCE = 1e-6


def fingerprint(analysis: Analysis) -> dict[str, Any]:
    """Text, numbers and lists of them, as JSON holds them."""
    model, model_data, cap = (
        analysis.nuts.model,
        analysis.model_data,
        analysis.model_data.max_borrowed,
    )
    hashes = [source.row_hashes() for source in analysis.aligned.sources]
    digests = [f"{len(rows)} rows, {int(rows.sum()):016x}" for rows in hashes]
    multipliers = [rows / 2.0**64 for rows in hashes]
    sources = list(
        zip([model_data.current, *model_data.studies.values()], multipliers, strict=True)
    )
    studies = dict(zip(model_data.studies, sources[1:], strict=True))
    return {
        "formula": _formula(analysis),
        "family": analysis.spec.name,
        "link": ", ".join(model.family.link[name].name for name in regressions(model)),
        "known_sigma": _plain(analysis.spec.known_sigma),
        "current": digests[0],
        "historical": sorted(digests[1:]),
        "cuts": _plain(getattr(model.family, "cuts", None)),
        "coding": sorted(np.sum([_coding(*source) for source in sources], axis=0).tolist()),
        "case_weights": sorted(
            _checksums(rows.extra.get("case_weight", np.ones((1, 1))), multiplier).item()
            for rows, multiplier in studies.values()
        ),
        "priors": dict(_priors(model)),
        "centred": bool(model.center_predictors),
        "potentials": [
            [str(names), _plain(function)] for names, function in model.potentials or ()
        ],
        "rule": rule_text(analysis.borrowing.rules.values()),
        "cap": _plain(cap),
        "weights": sorted(
            _checksums(analysis.borrowing.weights[name].alpha, multiplier).item()
            for name, (_, multiplier) in studies.items()
        ),
    }


def differences(model: Mapping[str, Any], fit: Mapping[str, Any]) -> list[str]:
    """What the fit has in place of the model's, among the entries that both record."""
    differing = [
        name
        for name in ENTRIES
        if name in model and name in fit and not _same(model[name], fit[name])
    ]
    phrases = []
    for name in differing:
        if set(FOLLOWS.get(name, ())) & set(differing):
            continue
        phrase = ENTRIES[name]
        if name in SHOWN:
            phrase += f" ({fit[name]}, where the model has {model[name]})"
        elif name == "priors":
            both = model[name] | fit[name]
            terms = [term for term in both if not _same(model[name].get(term), fit[name].get(term))]
            phrase += f" (on {', '.join(terms)})"
        phrases.append(phrase)
    return phrases


def _formula(analysis: Analysis) -> str:
    """With the terms of each parameter in alphabetical order."""
    formulas = []
    for regression in analysis.design.regressions:
        terms = sorted(term.name for term in (*regression.common, *regression.offsets))
        terms += sorted(f"({term.name})" for term in regression.groups)
        left = regression.key.partition(" ")[2] or analysis.design.response.name
        formulas.append(f"{left} ~ {' + '.join(terms) or 0}")
    return "; ".join(formulas)


def _coding(rows: Rows, multiplier: Array) -> Array:
    arrays = [rows.X, rows.y, rows.offset, rows.size, rows.censoring]
    arrays += [values for key, values in sorted(rows.extra.items()) if key.startswith("X ")]
    return np.concatenate([_checksums(values, multiplier) for values in arrays])


def _checksums(values: Array, multiplier: Array) -> Array:
    """For each column, a sum that changes with any row, and in which no digits cancel."""
    rows = len(multiplier)
    columns = np.atleast_3d(np.asarray(values, dtype=float))[0]
    columns = np.broadcast_to(columns, (rows, columns.shape[1]))
    return multiplier @ columns + 2 * np.sqrt(rows * np.einsum("ij,ij->j", columns, columns))


def _priors(model: Any) -> Iterator[tuple[str, Any]]:
    for component in regressions(model).values():
        for term in component.terms.values():
            if getattr(term, "kind", "") != "offset":
                yield term.name, _plain(term.prior)
    for name, component in constants(model).items():
        yield name, _plain(component.prior)


def _plain(value: Any) -> Any:
    """A prior, or any other setting. A function is known by its name alone."""
    if value is None or isinstance(value, str):
        return value
    if hasattr(value, "args") and hasattr(value, "name"):
        return [value.name, {name: _plain(argument) for name, argument in value.args.items()}]
    numbers = np.ravel(value)
    if numbers.dtype.kind not in "biuf":
        return getattr(value, "__name__", type(value).__name__)
    listed = [n if math.isfinite(n) else str(n) for n in numbers.astype(float).tolist()]
    return listed[0] if len(set(listed)) == 1 else listed


def rule_text(rules: Iterable[str]) -> str:
    """Without the module and address of Python's default `repr`, and with 1.0 as 1."""
    named = (re.sub(r"<\S*?(\w+) object at 0x\w+>", r"\1", rule) for rule in rules)
    return "; ".join(sorted({re.sub(r"(?<=\d)\.0\b| at 0x\w+", "", rule) for rule in named}))


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        # A default prior's mean may be 0 but for rounding.
        return abs(first - second) <= TOLERANCE * abs(first) + 1e-12
    return bool(first == second)
