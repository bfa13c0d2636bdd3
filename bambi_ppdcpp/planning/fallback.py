"""One trial with a Bambi model of its own, which keeps the run's levels and its event."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.data.later import conform
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.planning.coding import Template
from bambi_ppdcpp.planning.findings import Findings, Question, summarise_weights
from bambi_ppdcpp.planning.measures import ENOUGH, measure, quantity
from bambi_ppdcpp.planning.naming import Names
from bambi_ppdcpp.planning.recipe import full_model, modelling
from bambi_ppdcpp.posterior.summaries import Draws
from bambi_ppdcpp.settings import Settings

NUTS_FAILED = "NUTS did not sample well."


def conformed(design: Design, current: pd.DataFrame) -> pd.DataFrame:
    """With the design's levels declared, in their order, before any that it has never seen."""
    frame = conform(design.usage, design.current, current, CURRENT, any_level=True)
    for name, column in design.current.items():
        if column.dtype == "category" and frame[name].dtype != column.dtype:
            frame[name] = frame[name].cat.as_ordered()  # or Bambi would sort the levels
    return frame


def lost_coefficients(
    template: Template, current: pd.DataFrame, question: Question
) -> frozenset[str]:
    """Those that the trial's own model would lack or recode. It raises if one is asked for."""
    design, known = template.design, np.ones(len(current), dtype=bool)
    for name, column in design.current.items():
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            and not design.usage.columns[name].group_only
        ):
            known &= current[name].isin(column.cat.categories).to_numpy()
    if design.single_arm or not known.any():
        return frozenset()
    names = template.estimable(template.estimating([design.code(current[known], CURRENT)])[0])
    if names.lost and template.spec.on_arrays:
        for name in question.parameters:
            names.column(name)
        with np.errstate(all="ignore"):
            for criterion in question.criteria:
                quantity(criterion, np.ones((1, 2, len(names.kept) + 1)), names)
    return names.lost


def own_names(labels: Any, lost: frozenset[str], shape: str | None = None) -> Names:
    """A trial's own parameters, and after them the run's that it lacks."""
    labels = tuple(labels)
    return replace(
        Names.of(labels, shape), coefficients=(*labels, *sorted(lost - set(labels))), lost=lost
    )


def by_nuts(
    settings: Settings,
    frames: tuple[Any, Any],
    method: Any,
    lost: frozenset[str],
    question: Question,
    seed: Any,
) -> Findings:
    from bambi_ppdcpp.backend.results import labelled_draws
    from bambi_ppdcpp.backend.sampling import fit_quietly

    tails = [min(c.threshold, 1 - c.threshold) for c in question.criteria]
    each_chain = max(1000, int(ENOUGH / min(tails, default=1) / 2))
    model = full_model(settings, *frames, method)
    with modelling():
        posterior, complaints = fit_quietly(model, seed, each_chain)
    draws, analysis = labelled_draws(posterior), model.analysis
    values: Array = np.column_stack(list(draws.values()))[None]
    weights = np.full(values.shape[:2], 1 / values.shape[1])

    findings = Findings.blank(1, question)
    findings.fail({NUTS_FAILED: np.array([bool(complaints)])})
    findings.size[:] = analysis.inputs.current.count.sum()
    alphas = [own.alpha for own in analysis.weights.values()]
    findings.alpha[:] = summarise_weights(alphas, list(analysis.inputs.studies.values()))
    measure(Draws(values, weights), own_names(draws, lost), question, findings)
    return findings
