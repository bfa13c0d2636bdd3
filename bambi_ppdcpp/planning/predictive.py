"""The predictive probability of success: the chance that a trial under way will end in success.

With D the data so far and Y the outcomes to come, it is

    Σ_Y Pr(Y | D) · 1{the final analysis of D and Y succeeds},

where Pr(Y | D) = ∫ f(Y | θ) p(θ | D) dθ is the posterior predictive distribution.

For a binary outcome in a few groups of patients, Y is a count in each group, and the sum is taken
over all of them. Otherwise `generators.completion` draws Y, and the sum is a mean over simulated
trials. Either way, `engine` gives each completed trial the analysis that the real one would get.
"""

from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bambi_ppdcpp.arrays.rows import Array, blocks
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.data.source import CURRENT
from bambi_ppdcpp.estimands.estimand import find_quantity
from bambi_ppdcpp.messages import check_choice, check_integer, progress, warn
from bambi_ppdcpp.planning.criteria import Criteria, Success, as_criteria, estimands_among
from bambi_ppdcpp.planning.engine.estimates import DRAWS, MAX_DRAWS, TAIL_DRAWS, tail_probability
from bambi_ppdcpp.planning.engine.generate import StackedData, TrialBatch, stack_arrays
from bambi_ppdcpp.planning.engine.tally import MIN_REPORTED_FAILURE, Tally
from bambi_ppdcpp.planning.engine.tasks import SimulationPlan
from bambi_ppdcpp.planning.engine.workers import single_threaded
from bambi_ppdcpp.planning.generators.completion import Completion, Remaining
from bambi_ppdcpp.planning.generators.interim import arm_columns
from bambi_ppdcpp.planning.generators.inverse_response import InverseResponse
from bambi_ppdcpp.planning.generators.like import InheritedSettings, check_model
from bambi_ppdcpp.planning.simulate import MAX_TASK_ROWS, Simulator
from bambi_ppdcpp.posterior.engine import require_arrays, require_reliable

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis
    from bambi_ppdcpp.model import PowerPriorModel

MAX_OUTCOMES = 20_000  # that are enumerated, unless the user insists
MAX_STRATA = 4  # of patients to come, in an enumeration
PREDICTIVE_DRAWS = 2**16  # quasi-random draws of the posterior, behind each outcome's probability
# The least likely outcomes are left out of an enumeration, up to this probability in all.
NEGLIGIBLE = 1e-6


def predictive_probability(
    model: "PowerPriorModel",
    success: Criteria,
    remaining: Any,
    *,
    events: int | None = None,
    n_trials: int = 4000,
    method: Literal["auto", "exact", "simulate"] = "auto",
    random_seed: int = 0,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Find the chance that the final analysis will succeed, given the data so far.

    A data monitoring committee may stop a trial for futility if this chance is small. The rest of
    the trial is predicted from the model's posterior. Each completed trial is then analysed as the
    protocol says: with the model's priors, history and rule, and with α found afresh.

    Parameters
    ----------
    model : PowerPriorModel
        The analysis of the data so far. It must be one that `inference_method="direct"` covers.
    success : Success or list of Success
        The criterion of the final analysis, or several that must all hold.
    remaining : DataFrame or int
        The patients to come, with their predictors and without outcomes. For a binomial response,
        the column of trials gives the patients in each row, and is 1 if it is absent. Or the number
        of patients to come, who are then drawn from the current rows, in the current proportions of
        the arms and of any other discrete predictors.
    events : int, optional
        For a censored time to event, the total number of events at the final analysis.
    n_trials : int
        The number of completed trials, if they are simulated.
    method : {"auto", "exact", "simulate"}
        "exact" weights every possible outcome by its probability. It needs a binary outcome, a
        built-in rule, and patients to come who fall into at most four groups with equal predictors.
        "auto" chooses it where it applies, up to 20,000 outcomes.
    random_seed : int
        The seed of a simulation. It gives the same result with any number of workers.
    n_jobs : int, optional
        The number of joblib workers of a simulation.
    progressbar : bool
        Show progress when the work takes long.

    Returns
    -------
    xarray.Dataset
        `probability`, and its Monte Carlo error `mcse`, which is 0 if the outcomes were enumerated.
        `attrs["method"]` is "exact" or "simulate".

    Warns
    -----
    BorrowingWarning
        If the final analysis can fail, as it does with no events under flat priors. That counts as
        no success, and `attrs["failures"]` says why.

    See Also
    --------
    simulate : The chance of success before the trial starts, and the effect of interim analyses.
    Success : A criterion on a coefficient or an estimand.

    Notes
    -----
    With D the data so far, θ the parameters and Y the outcomes to come, the result is

        ∫ Pr(the analysis of D and Y succeeds | θ) · p(θ | D) dθ.

    For a time to event, every censored patient is taken to be still at risk, and is followed on.
    The patients to come enter at once, nobody drops out, and the trial ends at the event numbered
    `events`. Beyond the present follow-up, a piecewise hazard stays at its last value.

    Examples
    --------
    Eight of the first 20 patients have responded, and 20 more are to come. A logistic prior on the
    log odds is a uniform prior on the risk. The trial succeeds if Pr(risk > 0.3) ≥ 0.95.

    >>> import bambi as bmb, pandas as pd
    >>> from scipy.special import logit
    >>> from bambi_ppdcpp import PowerPriorModel, planning
    >>> so_far, earlier = pd.DataFrame({"r": [8], "n": 20}), pd.DataFrame({"r": [9], "n": 25})
    >>> uniform = {"Intercept": bmb.Prior("Logistic", mu=0, s=1)}
    >>> model = PowerPriorModel(
    ...     "p(r, n) ~ 1", so_far, earlier, "none", family="binomial", priors=uniform
    ... )
    >>> success = planning.Success("Intercept", ref_val=logit(0.3), threshold=0.95)
    >>> result = planning.predictive_probability(model, success, remaining=20)
    >>> round(result["probability"].item(), 3), result["mcse"].item()
    (0.448, 0.0)
    """
    from bambi_ppdcpp.analysis import analysis_of

    analysis = analysis_of(model, "predictive_probability")
    if success is None:
        raise TypeError("`predictive_probability` needs a `success`.")
    criteria = [_without_alias(c, analysis) for c in as_criteria("success", success)]
    check_choice("method", method, ("auto", "exact", "simulate"))
    remedy = "Simplify the model for this prediction."
    check_model(analysis, "predictive_probability", remedy)
    uniform = "A Logistic(0, 1) prior on the log odds is a uniform prior on a risk."
    require_arrays(analysis.spec, "`predictive_probability`", uniform * analysis.spec.traits.binary)

    inherited = InheritedSettings.of(model)
    completion = _completion(analysis, inherited, criteria, remaining, events)
    arguments = inherited.arguments({"progressbar": progressbar}, other_patients=True)
    arguments |= {"n_trials": n_trials, "random_seed": random_seed, "n_jobs": n_jobs}
    simulator = Simulator(model.formula, completion, success=criteria, truth={}, **arguments)
    rule = inherited.rules(None)[repr(analysis.method)]
    _, (plan,) = simulator.prepare(None, {"rule": rule})

    requirement = _unmet_requirement(analysis, completion.remaining)
    if requirement and method == "exact":
        raise ValueError(f"method='exact' needs {requirement}. Leave `method` at its default.")
    n_outcomes = float(np.prod(completion.remaining.patients + 1.0))
    exact = method == "exact" or (
        method == "auto" and not requirement and n_outcomes <= MAX_OUTCOMES
    )
    with single_threaded():
        if exact:
            tally = _enumerate(analysis, completion, plan, progressbar)
        else:
            ((tally,),) = simulator.simulate(plan)
    return _result(tally, exact, n_trials, random_seed)


def _without_alias(criterion: Success, analysis: "Analysis") -> Success:
    """The criterion with a coefficient under the name that it has in a model with no aliases."""
    names = analysis.design.names
    position = find_quantity(criterion.var_name, analysis.names[: len(names)])
    return criterion if position is None else replace(criterion, var_name=names[position])


def _completion(
    analysis: "Analysis",
    inherited: InheritedSettings,
    criteria: list[Success],
    remaining: Any,
    events: int | None,
) -> Completion:
    """The generator of the trial's final data."""
    design, spec, current = analysis.design, analysis.spec, analysis.model_data.current
    assert spec.family is not None and analysis.posterior is not None
    require_reliable(analysis.posterior)
    inverse_response = InverseResponse.of(analysis)
    columns = {**inherited.propensity_covariates(), **inverse_response.fixed_columns}
    fixed = pd.DataFrame(columns, index=pd.RangeIndex(len(current)))

    quantities = [criterion.var_name for criterion in criteria]
    compared = [estimand.resolve(design, spec).column for estimand in estimands_among(quantities)]
    arms = arm_columns(design, [name for name in quantities if isinstance(name, str)], compared)
    to_come = Remaining.of(analysis, fixed, remaining, arms)
    _check_events(analysis, events, int(to_come.patients.sum()))
    if events is not None:
        inverse_response.check_censoring(analysis)
    return Completion(
        "predictive_probability",
        {},
        spec.family,
        analysis.posterior,
        current,
        to_come,
        inverse_response,
        events,
    )


def _check_events(analysis: "Analysis", events: int | None, to_come: int) -> None:
    current, traits = analysis.model_data.current, analysis.spec.traits
    if "censoring" not in current.extra:
        if events is not None:
            raise ValueError(
                "`events` is for a censored time to event, as in Surv(time, event). Remove it: "
                "this trial ends when the `remaining` patients have their outcomes."
            )
        return
    if not traits.positive:
        raise ValueError(
            f"`predictive_probability` can follow censored times on, but not a censored "
            f"{traits.prose} outcome. Model the outcome without `censored()`."
        )
    so_far, patients = int(np.sum(current.censoring == 0)), len(current) + to_come
    if events is not None:
        check_integer("events", events, 1)
    if events is None or not so_far < events <= patients:
        raise ValueError(
            "A survival trial needs `events`, the total number of events at its final analysis. "
            f"There are {so_far} so far, and there will be {patients} patients, so give a number "
            f"from {so_far + 1} to {patients}, or raise `remaining`."
        )


def _unmet_requirement(analysis: "Analysis", remaining: Remaining) -> str:
    """What an enumeration needs and this trial lacks, as a phrase; or "" if it lacks nothing."""
    has_fixed_size = remaining.trials_column is None and remaining.rows.size.max() > 1
    if not analysis.spec.traits.binary or has_fixed_size:
        return "a binary outcome, by patient or with a column of trials"
    if not analysis.method.uses_likelihood_only:
        return "a built-in rule"
    if not remaining.is_fixed or len(remaining.strata) > MAX_STRATA:
        return f"patients to come in at most {MAX_STRATA} groups with equal predictors"
    return ""


def _enumerate(
    analysis: "Analysis", completion: Completion, plan: SimulationPlan, progressbar: bool
) -> Tally:
    """Analyse each possible set of counts, and tally it with its predictive probability."""
    patients = completion.remaining.patients
    row = completion.remaining.draw(np.random.default_rng(0), 1)  # the patients are fixed
    mass = _outcome_probabilities(analysis, completion)
    order = np.argsort(mass)
    likely = np.sort(order[np.cumsum(mass[order]) > NEGLIGIBLE])
    counts = np.reshape(list(np.ndindex(*patients + 1)), (len(mass), len(patients)))
    # In each stratum, the first patients are those who have the event.
    stratum = np.repeat(np.arange(len(patients)), patients)
    rank = np.arange(len(stratum)) - (np.cumsum(patients) - patients)[stratum]

    # One wrong decision would count in full, so a close one gets as many draws as memory allows.
    request = plan.protocol.request(0)
    max_draws = MAX_DRAWS * DRAWS / max(completion.posterior.draws.weights.shape[1], DRAWS)
    tail_draws = int(max_draws * min(map(tail_probability, request.criteria)))
    analyser = replace(plan.analyser, tail_draws=max(tail_draws, TAIL_DRAWS))

    tally = Tally()
    history = {name: StackedData.fixed(frame) for name, frame in plan.source.fixed_history.items()}
    block_size = min(1000, 1 + MAX_TASK_ROWS // (len(completion.current) + len(stratum)))
    for start in progress(range(0, len(likely), block_size), "Outcomes", progressbar):
        block = likely[start : start + block_size]
        y = (rank < counts[block][:, stratum]).astype(float)
        batch = TrialBatch(stack_arrays(completion.table(row, y), len(block), CURRENT), history)
        # The seed is that of a real analysis, so that a rule decides as it would there.
        (estimates,) = analyser.analyse(batch, request, 0, np.ones((1, len(block)), dtype=bool))
        plan.protocol.apply_stage(0, estimates, np.zeros((1, 0)), mass[block], tally)
    return tally


def _outcome_probabilities(analysis: "Analysis", completion: Completion) -> Array:
    """The predictive probability of each set of counts, with the last stratum varying fastest.

    It is the posterior mean of the product of the strata's binomial probabilities.
    """
    strata = completion.remaining.strata
    if not strata:
        return np.ones(1)
    context = BorrowingContext(analysis.model_data, draws=PREDICTIVE_DRAWS)
    draws = context.posterior(analysis.mixture).draws
    values, weights = draws.values[0], draws.weights[0]
    risks = completion.parameters(values, np.array([[rows[0] for rows, _ in strata]]))["p"][0]
    sizes = completion.remaining.patients

    def outer(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

    mass = np.zeros(1)
    for block in blocks(len(weights), int(np.prod(sizes[:-1] + 1) + sizes[-1]), least=64):
        *first, last = (
            _binomial_pmf(size, risk) for size, risk in zip(sizes, risks[block].T, strict=True)
        )
        mass = mass + (reduce(outer, first, weights[block, None]).T @ last).ravel()
    return mass


def _binomial_pmf(size: int, risk: Array) -> Array:
    """The probability of each count from 0 to `size`: (risks, counts). SciPy's is far slower."""
    counts, risk = np.arange(size + 1), np.clip(risk[:, None], 1e-300, 1 - 1e-16)
    log_choose = stats.binom.logpmf(counts, size, 0.5) + size * np.log(2)
    return np.exp(log_choose + counts * np.log(risk) + (size - counts) * np.log1p(-risk))


def _result(tally: Tally, exact: bool, n_trials: int, random_seed: int) -> xr.Dataset:
    """The Dataset. A completed trial whose analysis failed counts as unsuccessful."""
    total = tally.count + sum(tally.failures.values())
    if not tally.count:
        raise ValueError(f"No completed trial could be analysed. {' '.join(tally.failures)}")
    share_analysed = tally.count / total
    mean, error = tally.mean_and_mcse("p_success", (1,), exact)[:, 0]
    probability, mcse = mean * share_analysed, 0.0
    if not exact:
        binomial_error = np.sqrt(probability * (1 - probability) / n_trials)
        mcse = np.nanmax([error * share_analysed, binomial_error, 1 / n_trials])
    failures = "\n".join(
        f"With a probability of {mass / total:.2g}: {reason}"
        for reason, mass in tally.failures.items()
        if mass / total >= MIN_REPORTED_FAILURE
    )
    if failures:
        warn(f"The final analysis can fail, which was counted as no success.\n{failures}")
    attrs: dict[str, Any] = {"method": "exact" if exact else "simulate", "failures": failures}
    if not exact:
        attrs |= {"n_trials": n_trials, "random_seed": random_seed}
    return xr.Dataset({"probability": probability, "mcse": mcse}, attrs=attrs)
