"""A fingerprint of a model, by which to check that a result is a fit of that model.

The fingerprint is saved with every result, and must come out the same on any machine and with
either generation of Bambi. So only the user's data values are hashed. Whatever was computed from
them is kept as numbers, and compared with a tolerance. Aliases, the names of the studies, and the
order of rows and of terms do not change the posterior, so they do not change the fingerprint.

`group` saves the fingerprint, and its `check_fit` compares two.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.versions import constants, regressions

# The entries of a fingerprint, each with the words in which an error reports a difference.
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
    "share": "another `share`",
    "published": "other published results",
    "rule": "another rule",
    "cap": "another `max_borrowed`",
    "weights": "other weights",
}
# The entries that give the parameters their meaning, whatever the data and the prior.
LIKELIHOOD = ("formula", "family", "link", "known_sigma", "cuts")
DATA = ("current", "historical")
# What each entry is derived from. A difference is reported only if none of those differs too.
DEPENDS_ON = {
    **dict.fromkeys(DATA, ("formula",)),  # which chooses the columns
    "cuts": ("family", "current"),
    "coding": ("formula", "family", *DATA),
    "case_weights": ("formula", *DATA),
    "priors": (*LIKELIHOOD, "current", "coding"),
    "weights": (*LIKELIHOOD, *DATA, "priors", "case_weights", "share", "published", "rule", "cap"),
}
SHOWN = (*LIKELIHOOD, "share", "rule", "cap")  # the entries whose two values an error quotes
TOLERANCE = 1e-6  # the relative difference up to which two numbers are the same


def fingerprint(analysis: Analysis) -> dict[str, Any]:
    """The fingerprint, as a dictionary with the keys of `ENTRIES` that JSON can hold."""
    model, model_data = analysis.nuts.model, analysis.model_data
    # A sum of the rows' hashes does not depend on their order.
    hashes = [source.row_hashes() for source in analysis.aligned.sources]
    digests = [f"{len(row_hashes)} rows, {int(row_hashes.sum()):016x}" for row_hashes in hashes]
    # Scaled to [0, 1], a hash is a pseudo-random multiplier that stays with its row.
    multipliers = [row_hashes / 2.0**64 for row_hashes in hashes]
    all_rows = [model_data.current, *model_data.studies.values()]
    sources = list(zip(all_rows, multipliers, strict=True))
    studies = dict(zip(model_data.studies, sources[1:], strict=True))
    design_checksums = np.sum([_design_checksums(*source) for source in sources], axis=0)
    return {
        "formula": _formula(analysis),
        "family": analysis.spec.name,
        "link": ", ".join(model.family.link[name].name for name in regressions(model)),
        "known_sigma": _as_json(analysis.spec.known_sigma),
        "current": digests[0],
        "historical": sorted(digests[1:]),
        "cuts": _as_json(getattr(model.family, "cuts", None)),
        "coding": sorted(design_checksums.tolist()),
        "case_weights": sorted(
            _checksums(rows.extra.get("case_weight", np.ones((1, 1))), multiplier).item()
            for rows, multiplier in studies.values()
        ),
        "priors": dict(_priors(model)),
        "centred": bool(model.center_predictors),
        "potentials": [
            [str(names), _as_json(function)] for names, function in model.potentials or ()
        ],
        "share": analysis.spec.share.name if analysis.spec.share else "all",
        "published": sorted(map(repr, model_data.published.values())),
        "rule": rule_text(analysis.borrowing.rules.values()),
        "cap": _as_json(model_data.max_borrowed),
        "weights": sorted(
            _checksums(analysis.borrowing.weights[name].alpha, multiplier).item()
            for name, (_, multiplier) in studies.items()
        ),
    }


def differences(model: Mapping[str, Any], fit: Mapping[str, Any]) -> list[str]:
    """A phrase for each way in which the fit's fingerprint differs from the model's.

    Only the entries that both record are compared.
    """
    differing = [
        name
        for name in ENTRIES
        if name in model and name in fit and not _same(model[name], fit[name])
    ]
    phrases = []
    for name in differing:
        if set(DEPENDS_ON.get(name, ())) & set(differing):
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
    """The model's formulas as text, with the terms of each in alphabetical order."""
    formulas = []
    for regression in analysis.design.regressions:
        terms = sorted(term.name for term in (*regression.common, *regression.offsets))
        terms += sorted(f"({term.name})" for term in regression.groups)
        left = regression.key.partition(" ")[2] or analysis.design.response.name
        formulas.append(f"{left} ~ {' + '.join(terms) or 0}")
    return "; ".join(formulas)


def _design_checksums(rows: Rows, multiplier: Array) -> Array:
    """The checksums of the design matrices, the outcome, the offset, the trials and censoring."""
    arrays = [rows.X, rows.y, rows.offset, rows.size, rows.censoring]
    arrays += [values for key, values in sorted(rows.extra.items()) if key.startswith("X ")]
    return np.concatenate([_checksums(values, multiplier) for values in arrays])


def _checksums(values: Array, multiplier: Array) -> Array:
    """For each column, a sum that changes with any row's value but not with the rows' order.

    It is the sum of the values times their rows' multipliers, plus a multiple of the column's norm.
    The second term is the larger, so the total is never near 0 and a relative tolerance suits it.
    """
    rows = len(multiplier)
    columns = np.atleast_3d(np.asarray(values, dtype=float))[0]
    columns = np.broadcast_to(columns, (rows, columns.shape[1]))
    return multiplier @ columns + 2 * np.sqrt(rows * np.einsum("ij,ij->j", columns, columns))


def _priors(model: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and the prior of every term and of every auxiliary parameter."""
    for component in regressions(model).values():
        for term in component.terms.values():
            if getattr(term, "kind", "") != "offset":
                yield term.name, _as_json(term.prior)
    for name, component in constants(model).items():
        yield name, _as_json(component.prior)


def _as_json(value: Any) -> Any:
    """A prior or any other setting, as values that JSON can hold. A function becomes its name."""
    if value is None or isinstance(value, str):
        return value
    if hasattr(value, "args") and hasattr(value, "name"):
        return [value.name, {name: _as_json(argument) for name, argument in value.args.items()}]
    numbers = np.ravel(value)
    if numbers.dtype.kind not in "biuf":
        return getattr(value, "__name__", type(value).__name__)
    listed = [
        number if math.isfinite(number) else str(number)
        for number in numbers.astype(float).tolist()
    ]
    return listed[0] if len(set(listed)) == 1 else listed


def rule_text(rules: Iterable[str]) -> str:
    """The distinct rules as one text that is the same in any Python process.

    The module and the address in Python's default `repr` are removed, and 1.0 is written as 1.
    """
    named = (re.sub(r"<\S*?(\w+) object at 0x\w+>", r"\1", rule) for rule in rules)
    return "; ".join(sorted({re.sub(r"(?<=\d)\.0\b| at 0x\w+", "", rule) for rule in named}))


def _same(first: Any, second: Any) -> bool:
    """Whether two entries are equal, with numbers compared to within `TOLERANCE`."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        # A default prior's mean may be 0 but for rounding.
        return abs(first - second) <= TOLERANCE * abs(first) + 1e-12
    return bool(first == second)
