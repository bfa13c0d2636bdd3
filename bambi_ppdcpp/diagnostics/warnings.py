"""The checks that run when a model is made, and the text of their warnings.

`data_warnings` looks at the data frames alone, before any weight is chosen. `study_warnings` looks
at the analysis: whether borrowing moved an estimate too far, whether the default priors matter, and
whether the rows are what the model takes them for. The statistics are in `borrowing.gain` and
`borrowing.influence`. Each check returns its warnings as texts, here called notes, which the model
raises and saves in the `borrowing` group.
"""

import re
from dataclasses import replace

import numpy as np
from scipy import special

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.arrays.rows import Rows
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.borrowing.influence import (
    WIDER,
    p_same_level,
    p_same_quantity,
    replaced_columns,
    shift_by_default_priors,
    shift_by_history,
)
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.consistency import label_notes, unit_notes
from bambi_ppdcpp.data.frames import Aligned
from bambi_ppdcpp.data.published import is_published, lacking_columns
from bambi_ppdcpp.data.repeats import repeat_notes
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.data.usage import FormulaUsage
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.diagnostics.survival_warnings import survival_warnings
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.sharing.problem import SharedProblem
from bambi_ppdcpp.sharing.quantity import common_follow_up, unidentified_terms

LARGEST_PULL = 2  # warn if borrowing moves an estimate by more standard errors than this
HETEROGENEITY_LEVEL = 0.05  # of the test that the historical studies share one intercept
# The family-wise significance levels of the tests for a shifted coefficient. The treatment is among
# the 0/1 columns, so they get the larger one.
INDICATOR_LEVEL, OTHER_LEVEL = 0.024, 0.008
PRIOR_SHIFT = 0.5  # warn if the default priors move an effect by more posterior SDs than this
TOTALS_RATIO = 10  # rows with this many times the other data set's exposure are probably totals
STUDY_NAMES = re.compile(r"(?i)(study|trial)[_. ]?(id|name|no|number)?")  # of a column of studies
BY_ROW = "[frame.iloc[[k]] for k in range(len(frame))]"  # code that makes each row a study


def data_warnings(usage: FormulaUsage, aligned: Aligned) -> dict[str, list[str]]:
    """For each study, any signs of other units, mismatched labels or repeated patients."""
    notes, earlier = {}, {aligned.current.label: aligned.current.frame}
    with_rows = {k: v for k, v in aligned.studies.items() if not is_published(v.original)}
    repeats = repeat_notes(usage, replace(aligned, studies=with_rows))
    for name, source in aligned.studies.items():
        observed = aligned.current.frame.drop(columns=lacking_columns(source.original))
        notes[name] = unit_notes(usage, observed, source.frame, source.label)
        if name in with_rows:
            notes[name] += label_notes(usage, source.frame, source.label, earlier) + repeats[name]
            earlier[source.label] = source.frame
    return notes


def study_warnings(analysis: Analysis, context: BorrowingContext) -> dict[str, list[str]]:
    """For each study, the warnings about the analysis. Those about all the studies are repeated."""
    comparisons, borrowed = context.comparisons, analysis.n_borrowed
    gain = Gain(context, analysis.borrowing)
    # These are given to the studies that are borrowed from.
    if_borrowed = [*analysis.method.notes(context, analysis.borrowing)]
    if_borrowed += _whole_history_notes(analysis, gain, sum(borrowed.values()))
    if_borrowed += _shift_notes(analysis, context)
    # These concern the analysis whether or not anything is borrowed.
    general = default_prior_warnings(context, gain, analysis.design)
    general += _constant_term_notes(analysis)
    if context.shared:
        general += shared_warnings(
            context.shared, analysis.aligned, analysis.nuts.model.center_predictors
        )
    if analysis.spec.distribution:
        general += analysis.spec.distribution.notes()
    times = survival_warnings(analysis, context)
    tables = table_warnings(analysis.aligned, context, gain)
    notes = {}
    for name, comparison in comparisons.items():
        notes[name] = list(comparison.notes)
        if context.shared:
            notes[name] += context.shared.studies[name].notes
        uses_p_cm = "congruence" in analysis.weights[name].details
        if analysis.model_data.deaths.any():
            notes[name].append(
                "Every count is 0 or 1, where a Poisson outcome would often be higher. So the rows "
                "are read as patients who died or did not: they are counted as patients, and p_CM "
                "scores them as censored exponential times. The likelihood is the same."
            )
        elif uses_p_cm and _ends_at_events(analysis.model_data):
            notes[name].append(
                "Rows with an event have less exposure than their rate implies, as when follow-up "
                "ends at the event. p_CM is then wrong, and borrows most at the wrong hazard. If "
                "so, write the response as Surv(time, event), with family='exponential'."
            )
        if borrowed[name] != 0 and comparison.has_outcomes and _extrapolates(comparison):
            notes[name].append(
                f"The current rows lie far outside the covariates of {comparison.label}. p_CM does "
                "not reliably detect such a shift, and the borrowing rests on extrapolation."
            )
        if borrowed[name] != 0 or analysis.borrowing.equivalent:
            notes[name] += if_borrowed
        notes[name] += [*times[name], *tables[name], *_exposure_notes(comparison), *general]
    return notes


def shared_warnings(problem: SharedProblem, aligned: Aligned, centred: bool) -> list[str]:
    """What to know when one quantity is shared. `centred` is Bambi's `center_predictors`."""
    notes, data = list(problem.notes), problem.data
    terms = np.array(data.terms["X"])
    unadjusted = {
        name: dict.fromkeys(terms[columns].tolist())
        for name, columns in data.unadjusted.items()
        if columns.any() and (problem.is_level or name not in data.published)
    }
    if unadjusted:
        lacking = list(dict.fromkeys(term for names in unadjusted.values() for term in names))
        studies = describe_study(next(iter(unadjusted)))
        studies = studies if len(unadjusted) == 1 else f"the studies {listing(unadjusted)}"
        note = (
            f"There is no adjusting for {listing(lacking, 10)} in {studies}, so the patients there "
            "are taken to be like the trial's in those respects."
        )
        if problem.is_level and data.comparable.all():
            note += (
                " The level is that of all current rows: if one of those is the treatment, give "
                "the history its value."
            )
        notes.append(note)
    notes += _short_follow_up_notes(problem)
    pivot, vector = problem.quantity.pivot, problem.quantity.vector[0]
    has_prior = pivot is not None and problem.share.given_priors[pivot] is not None
    if has_prior and problem.initial_prior.proper and not centred and np.count_nonzero(vector) > 1:
        notes.append(
            f"With share='level', the prior on {terms[pivot]!r} is the initial prior of the level, "
            "which is at the comparable rows' mean covariates and not at 0. If you meant it for "
            "covariates of 0, restate it or leave it out."
        )
    return notes


def _short_follow_up_notes(problem: SharedProblem) -> list[str]:
    """Warn if one study's short follow-up cuts over a fifth of the events from the others."""
    data = problem.data
    studies = {name: rows for name, rows in data.studies.items() if name not in data.published}
    if not (problem.is_level and data.spec.traits.time and "censoring" in data.current.extra):
        return []
    end, last = common_follow_up(data).item(), data.last_time.item()
    times = np.concatenate([[], *(rows.y[rows.censoring <= 0] for rows in studies.values())])
    lost, usable = np.sum((end < times) & (times <= last)), np.sum(times <= last)
    if lost <= usable / 5:
        return []
    shortest = min(studies, key=lambda name: np.max(studies[name].y * (studies[name].weight > 0)))
    return [
        f"The level is shared over the follow-up that every source has, which ends at {end:.4g} "
        f"with {describe_study(shortest)}. So {lost} later events of the other studies are not "
        "borrowed. To borrow them, leave that study out."
    ]


def _whole_history_notes(analysis: Analysis, gain: Gain, total: float) -> list[str]:
    """Warn if the history outweighs the trial, pulls it far, or is heterogeneous.

    `total` is the number of observations borrowed from all the studies.
    """
    notes = []
    n, pull = gain.n.item(), analysis.figures["pull"]
    has_alpha = not analysis.borrowing.equivalent
    sized = not any(np.isnan(study.n) for study in analysis.model_data.published.values())
    if has_alpha and sized and n > 0 and total > n * (1 + 1e-9):
        notes.append(
            f"More rows are borrowed ({total:.1f}) than the current data have comparable rows "
            f"({n:g}), so the history outweighs them. To cap it, pass max_borrowed='current'."
        )
    if abs(pull) > LARGEST_PULL:
        rows = "current rows'" if gain.comparable.all() else "current controls'"
        quantity = "hazard" if analysis.spec.family and analysis.spec.family.baseline else "mean"
        if analysis.spec.share and analysis.model_data.shares_coefficient:
            rows, quantity = "current rows'", f"estimate of {analysis.spec.share.name!r}"
        notes.append(
            f"Borrowing moved the {rows} {quantity} by {abs(pull):.1f} of "
            "its standard errors: the history conflicts with them, and is borrowed all the same. "
            f"{_remedies(analysis)} Check the conclusion with sensitivity()."
        )
    if has_alpha and total > 0 and (p_value := _p_same_level(analysis)) < HETEROGENEITY_LEVEL:
        notes.append(
            f"The historical studies disagree among themselves beyond chance (p = {p_value:.2g}), "
            "which weights do not allow for. borrow=MetaAnalytic() does, with no `max_borrowed`."
        )
    return notes


def _remedies(analysis: Analysis) -> str:
    """Advice for a history that conflicts with the trial, suited to the method in use.

    It never suggests a robust mixture, which under wide priors on several terms can fail to
    discount the history.
    """
    if len(analysis.mixture) > 1:
        remedy = (
            "pass share='level', give every term a narrower prior, or use borrow=MetaAnalytic()"
        )
        if analysis.shared:
            remedy = "give that part more weight, or a narrower `vague`"
        return (
            "A mixture lets go of the history only if its vague part predicts the data better, so "
            f"{remedy}."
        )
    if analysis.shared and analysis.shared.finished_prior:
        return "Guard against that with borrow=Robust('pool')."
    if analysis.borrowing.equivalent:
        return "Allow for more drift, with a wider prior on its SD."
    return "Allow for drift with borrow=MetaAnalytic() and no `max_borrowed`, or borrow less."


def _p_same_level(analysis: Analysis) -> float:
    """The p-value for heterogeneity among the studies whose rule is not "none", or NaN."""
    rules = analysis.borrowing.rules
    studies = {k: rows for k, rows in analysis.model_data.studies.items() if rules[k] != "none"}
    if len(studies) > 1 and analysis.shared:
        return p_same_quantity(analysis.shared, list(studies))
    if len(studies) < 2 or analysis.spec.family is None:
        return np.nan
    return p_same_level(analysis.spec, list(studies.values()))


def _shift_notes(analysis: Analysis, context: BorrowingContext) -> list[str]:
    """Warn of coefficients that borrowing moved far, and significantly by Hausman's test."""
    model_data = analysis.model_data
    shares_all = analysis.spec.on_arrays and not context.shared
    if not (shares_all and analysis.mixture[0].borrows) or model_data.single_arm:
        return []
    effects = ~np.isin(model_data.terms["X"], ["Intercept", *model_data.constant_terms])
    # Bonferroni's correction, within the 0/1 columns and within the others.
    indicator = np.isin(model_data.current.X[0], (0, 1)).all(axis=0)
    n_indicators = max(int(np.sum(effects & indicator)), 1)
    n_others = max(int(np.sum(effects & ~indicator)), 1)
    level = np.where(indicator, INDICATOR_LEVEL / n_indicators, OTHER_LEVEL / n_others)
    shift = shift_by_history(context, analysis.mixture)
    moved = effects & (np.abs(shift.size) > LARGEST_PULL)
    moved &= np.abs(shift.z) > special.ndtri(1 - level / 2)
    if not moved.any():
        return []
    changes = [
        f"{analysis.design.names[k]!r} from {shift.reference_mean[k]:z.3g} to "
        f"{shift.mean[k]:z.3g} ({abs(shift.size[k]):.1f} of its standard errors)"
        for k in np.flatnonzero(moved)[:5]
    ]
    return [
        f"Borrowing moved {', '.join(changes)}. The history shares every coefficient with the "
        "trial, and disagrees with it here. To borrow only the controls' level, leave out any "
        "treated patients and pass share='level'. Otherwise borrow less, and check the conclusion "
        "with sensitivity()."
    ]


def default_prior_warnings(context: BorrowingContext, gain: Gain, design: Design) -> list[str]:
    """Warn if much wider priors than the defaults would give another answer."""
    if (shift := shift_by_default_priors(context, gain)) is None:
        return []
    # The shift has an entry for each coefficient, and a last one for the mean linear predictor.
    terms = np.array([*context.model_data.terms["X"], "level"])
    effects = ~np.isin(terms, ["Intercept", "level"]) & context.with_current
    if not context.model_data.single_arm:
        effects &= ~np.isin(terms, context.model_data.constant_terms)
    moved = effects & (np.abs(shift.size) > PRIOR_SHIFT)
    # If the model has an effect, the mean is seldom of interest, so it must move twice as far.
    moved[-1] = abs(shift.size[-1]) > PRIOR_SHIFT * (2 if effects.any() else 1)
    if not moved.any():
        return []
    names = [*map(repr, design.names), "the mean linear predictor"]
    changes = [
        f"{names[k]} is {shift.mean[k]:z.3g}, against {shift.reference_mean[k]:z.3g}"
        for k in np.flatnonzero(moved)[:5]
    ]
    assert context.spec.prior is not None
    prior, wider = context.spec.prior, {}
    for k in sorted(set(context.spec.default_columns) - set(replaced_columns(context))):
        mean, sd = prior.loc[0, k], WIDER * prior.scale[0, k]
        wider[str(terms[k])] = f"bambi.Prior('Normal', mu={mean:z.3g}, sigma={sd:.3g})"
    chosen = ", ".join(f"{term!r}: {text}" for term, text in wider.items())
    return [
        f"The default priors affect the answer: {'; '.join(changes)} under priors {WIDER} times as "
        f"wide. Choose priors that you can defend. The wide ones are priors={{{chosen}}}."
    ]


def _constant_term_notes(analysis: Analysis) -> list[str]:
    """Warn of a term that is constant in both the current rows and the borrowed ones."""
    model_data = analysis.model_data
    if analysis.shared and model_data.constant_terms:
        names = unidentified_terms(model_data, analysis.shared.quantity)
        note = (
            f"Neither the current data nor what is shared identify the coefficients of "
            f"{listing(names)}, so do not interpret them. Keep a covariate that is constant in the "
            "trial, since it adjusts the history. In a single arm, remove any interaction with the "
            "treatment."
        )
        return [note] if names else []
    if model_data.single_arm or not model_data.constant_terms:
        return []
    borrowed = [part.rows.X[0, part.weight[0] > 0] for part in analysis.mixture[0].parts]
    varies = np.ptp(np.concatenate([model_data.current.X[0], *borrowed]), axis=0) > 0
    terms = zip(model_data.terms["X"], varies, strict=True)
    unidentified = {
        term for term, is_varied in terms if not is_varied and term in model_data.constant_terms
    }
    if not unidentified:
        return []
    return [
        f"The term {listing(sorted(unidentified))} is constant in the current data and in "
        "the rows that are borrowed, so its posterior is only its prior. Remove it from the "
        "formula."
    ]


def _exposure_notes(comparison: Comparison) -> list[str]:
    """Warn if rows look like totals, under a family that gives each one patient's dispersion."""
    spec = comparison.spec
    if not (spec.traits.overdispersed and spec.link == "log" and comparison.has_outcomes):
        return []
    current, historical = comparison.current.offset[0], comparison.historical.offset[0]
    # The offsets are log exposures. In a short table, one row of totals is enough to matter.
    if len(historical) < 30:
        ratio = np.exp(historical.max() - np.quantile(current, 0.9))
    else:
        ratio = np.exp(np.median(historical) - np.median(current))
    reverse = np.exp(np.median(current) - np.median(historical))
    if max(ratio, reverse) < TOTALS_RATIO:
        return []
    if ratio > reverse:
        larger, smaller = comparison.label, CURRENT
    else:
        larger, smaller = CURRENT, comparison.label
    return [
        f"Rows of {larger} have {max(ratio, reverse):.0f} times the exposure of {smaller}. "
        "Unless the units differ they are totals, but the negative binomial family takes each row "
        "for one patient, with one patient's overdispersion. Give a row for each patient, or use "
        "family='poisson' with borrow=MetaAnalytic()."
    ]


def table_warnings(aligned: Aligned, context: BorrowingContext, gain: Gain) -> dict[str, list[str]]:
    """Under a drift prior, warn of each historical frame that seems to hold several studies.

    The signs are a column named like a study's identifier that the formula does not use, or several
    rows of totals with the same covariates.
    """
    notes: dict[str, list[str]] = {name: [] for name in aligned.studies}
    if gain.borrowing.mixture[0].drift_sd is None:
        return notes
    for name, source in aligned.studies.items():
        rows, frame = context.model_data.studies[name], source.original
        labels = [
            column
            for column in frame
            if STUDY_NAMES.fullmatch(str(column)) and frame[column].nunique() > 1
        ]
        labels = [column for column in labels if column not in source.column_keys.values()]
        repeated = len(np.unique(rows.X[0], axis=0)) < len(rows)
        totals = repeated and _are_totals(rows, context.model_data)
        if labels or totals:
            split = f"study={labels[0]!r}" if labels else f"a frame for each, as {BY_ROW}"
            of_totals = " of totals" if totals else ""
            notes[name].append(
                f"In {source.label}, the drift prior takes the {len(rows)} rows"
                f"{of_totals} as one study. If they are separate studies, pass {split}."
            )
    return notes


def _are_totals(rows: Rows, model_data: ModelData) -> bool:
    """Whether the rows look like totals: many binomial trials, or several patients' events."""
    if np.all(rows.size > 5):
        return True
    family = model_data.spec.distribution
    if not (family and family.discrete and rows.offset.any() and len(rows) <= 40):
        return False
    few_current_rows = len(model_data.current) <= 4 or len(rows) <= 15
    return bool(np.median(rows.count) > 5 or (few_current_rows and np.mean(rows.y) > 3))


def _ends_at_events(model_data: ModelData) -> bool:
    """Whether follow-up seems to end at the event, in rows that the model takes for counts.

    Events then have shorter exposures than a constant rate implies. That is detected by a score
    test of the offset's coefficient, at 5 standard errors.
    """
    y, offset = model_data.current.y[0], model_data.current.offset[0]
    if model_data.spec.link not in ("log", "cloglog") or not np.ptp(offset) or not y.any():
        return False
    if np.mean(np.isin(y, (0, 1))) < 0.9:
        return False
    expected = y.sum() * special.softmax(offset)
    centred = offset - np.average(offset, weights=expected)
    return bool(y @ centred < -5 * np.sqrt(expected @ centred**2))


def _extrapolates(comparison: Comparison) -> bool:
    """Whether the median comparable current row lies far outside the historical covariates.

    A row's leverage times the history's total weight is 1 plus its squared Mahalanobis distance.
    Over the historical rows, that averages the design's rank. The limit is twice the rank plus 3²,
    which is about 3 SDs further out than a historical row may be.
    """
    space, rows = comparison.historical_space, comparison.historical
    leverage = space.leverage(comparison.overlap.design(comparison.current))[comparison.comparable]
    limit = 2 * space.rank.item() + 9
    return len(leverage) > 0 and bool(np.median(leverage) * np.sum(rows.size * rows.weight) > limit)
