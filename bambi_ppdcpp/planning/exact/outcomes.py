"""Analyse each possible outcome of two binary arms, in place of steps 1 to 4 of a simulation.

An outcome is a pair of counts of events. Let a and b be the linear predictors of the control arm
and of the treated arm. If the history holds only controls, the posterior is proportional to

    prior(a, b) · history(a) · control likelihood(a) · treated likelihood(b),

which `posterior.quadrature` integrates on a two-dimensional lattice, for many outcomes at once.
Any other model, and any outcome that the lattice cannot resolve, is left to the importance sampling
of `engine.analyse`, which is replicated to measure its error. `enumeration` then weights the
estimates of the outcomes by their probabilities.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.borrowing.base import BorrowingContext, Method
from bambi_ppdcpp.borrowing.gain import Gain, equivalent_weight, observations_gained
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.estimands import Estimand
from bambi_ppdcpp.messages import progress
from bambi_ppdcpp.planning.criteria import Success
from bambi_ppdcpp.planning.engine.analyse import TrialAnalyser
from bambi_ppdcpp.planning.engine.estimates import (
    DRAWS,
    Quantities,
    Request,
    TrialEstimates,
    on_required_side,
    summarise_weights,
)
from bambi_ppdcpp.planning.exact.estimand_summary import summarise_estimand
from bambi_ppdcpp.planning.exact.shared_level import LevelPriors, LevelTerm
from bambi_ppdcpp.posterior.quadrature.history import BorrowedTotals, HistoryLikelihood
from bambi_ppdcpp.posterior.quadrature.two_arms import Lattice, TwoArmModel, moments, quantiles

HistoryTerm = HistoryLikelihood | LevelTerm

# Quadrature.
MAX_LATTICE_CELLS = 2_000_000
MAX_BLOCK_SIZE = 4_000_000  # outcomes times points of the two axes, in memory at a time
# What each attempt adds to both ends of the axes, for the outcomes that are not yet resolved.
MARGINS = (0, 8, 24, 64)

# Importance sampling. An outcome is analysed this many times, with independent random points.
REPLICATES = 8
# The `tail_draws` of each round (see `estimates.refine_probability`). The second round is for the
# outcomes whose mean probability is still within `CLOSE` standard errors of a threshold.
TAIL_DRAWS_BY_ROUND = (125, 2000)
CLOSE = 4


@dataclass(frozen=True)
class Outcomes:
    """Pairs of counts: the events among the controls, and among the treated."""

    sizes: tuple[int, int]  # of the control arm and the treated arm
    control: Array  # (outcomes,), as is the next
    treated: Array

    def __len__(self) -> int:
        return len(self.control)

    @cached_property
    def counts(self) -> tuple[Array, Array]:
        """The distinct counts of each arm, in increasing order."""
        return np.unique(self.control), np.unique(self.treated)

    @cached_property
    def positions(self) -> tuple[Array, Array]:
        """For each arm, the position of each outcome's count in `counts`."""
        control, treated = self.counts
        return np.searchsorted(control, self.control), np.searchsorted(treated, self.treated)

    def take(self, index: Array) -> "Outcomes":
        return Outcomes(self.sizes, self.control[index], self.treated[index])


@dataclass(frozen=True)
class OutcomeTable:
    """The possible outcomes at one analysis, with the work that all the rules share."""

    analyser: TrialAnalyser
    X: Array  # the design matrix's rows for a control and for a treated patient
    quantities: Quantities
    outcomes: Outcomes
    request: Request
    seed: int
    progressbar: bool

    def analyse(self, method: Method) -> TrialEstimates:
        """The estimates of every outcome. They have `errors` if any posterior was sampled."""
        if self._two_arm_model is not None:
            estimates, unresolved = self._by_quadrature(self._two_arm_model, method)
        else:
            # A wrong setting raises here, where the analyser would count it as a failure.
            self._context(self.outcomes.control[-1:], self.outcomes.treated[-1:]).run(method)
            estimates = TrialEstimates.empty(len(self.outcomes), self.request)
            unresolved = np.arange(len(self.outcomes))
        if not len(unresolved):
            return estimates
        return self._by_sampling(method, estimates, unresolved)

    def _by_quadrature(self, arms: TwoArmModel, method: Method) -> tuple[TrialEstimates, Array]:
        """The estimates, and the positions of the outcomes that quadrature did not resolve."""
        borrowed, index = self._borrow(method)
        history: HistoryTerm
        if isinstance(borrowed, LevelPriors):
            history = LevelTerm(borrowed.problem, borrowed.log_density, index)
        else:
            history = HistoryLikelihood(arms, borrowed, index)
        integrals = integrate(arms, self.outcomes, history, self.quantities, self.request)
        estimates, resolved = integrals.estimates, integrals.resolved
        estimates.size[:] = sum(self.outcomes.sizes)
        estimates.failure[:] = borrowed.failure[index]

        model_data = self._prior_context.model_data
        studies = list(model_data.studies.values())
        weight_summaries = summarise_weights(borrowed.alphas, studies)[index]
        if borrowed.equivalent and not self.outcomes.sizes[0]:
            # With no controls to compare variances on, the gain is the prior's effective size.
            context = self._context(self.outcomes.control, self.outcomes.treated)
            weights = Gain(context, context.run(method)).weights
            estimates.alpha[:] = summarise_weights([w.alpha for w in weights.values()], studies)
        elif borrowed.equivalent:
            # The method has no α, so the precision that it gained is expressed as a weight.
            gained = observations_gained(
                self.outcomes.sizes[0], integrals.variance, self._variance_without_borrowing
            )
            offered = weight_summaries[:, 0] * model_data.m
            alphas = [equivalent_weight(alpha[index], gained, offered) for alpha in borrowed.alphas]
            estimates.alpha[:] = summarise_weights(alphas, studies)
            resolved = resolved & ~np.isnan(gained)
        else:
            estimates.alpha[:] = weight_summaries * integrals.power[:, None]
        estimates.hide_unknown_count(model_data, borrowed.equivalent)
        return estimates, np.flatnonzero(~resolved & (estimates.failure == ""))

    def _by_sampling(
        self, method: Method, estimates: TrialEstimates, pending: Array
    ) -> TrialEstimates:
        """Fill in the `pending` outcomes with the mean of replicate analyses, and add its error."""
        errors = TrialEstimates.empty(len(self.outcomes), self.request, fill=0)
        thresholds = np.array([criterion.threshold for criterion in self.request.criteria])
        for round_number, tail_draws in enumerate(TAIL_DRAWS_BY_ROUND):
            analyser = replace(self.analyser, tail_draws=tail_draws)
            rng = np.random.default_rng([self.seed, round_number])
            seeds = rng.integers(2**31, size=REPLICATES).tolist()
            for block in self._blocks(pending):
                control, treated = self.outcomes.control[block], self.outcomes.treated[block]
                replicates = []
                for seed in seeds:
                    context = self._context(control, treated, seed=seed)
                    replicates.append(
                        analyser.apply_method(method, context, self.quantities, self.request)
                    )
                mean, error = TrialEstimates.average(replicates)
                estimates.put(block, mean)
                errors.put(block, error)
            close = np.abs(estimates.probability - thresholds) < CLOSE * errors.probability
            pending = np.flatnonzero(close.any(axis=1))
        return replace(estimates, errors=errors)

    def _borrow(self, method: Method) -> tuple[BorrowedTotals | LevelPriors, Array]:
        """The method's decisions on what to borrow, and the position of each outcome's decision.

        As few decisions are computed as will do: one if the method ignores the current outcomes,
        one for each control count if it ignores the treated arm, and else one for each outcome.
        """
        is_shared = self._prior_context.shared is not None
        decide: Any = LevelPriors.of if is_shared else _borrowed_totals
        if not is_shared:  # a table of the prior on the level is cheap enough to make many times
            with suppress(ValueError):  # the method needs the current outcomes
                return decide(self._prior_context, method), np.zeros(len(self.outcomes), dtype=int)
        by_control_count = decide(self._control_count_context, method)
        if by_control_count.halves_agree():
            return by_control_count, self.outcomes.positions[0]
        pieces = []
        for block in self._blocks(np.arange(len(self.outcomes))):
            context = self._context(self.outcomes.control[block], self.outcomes.treated[block])
            pieces.append(decide(context, method))
        return by_control_count.join(pieces), np.arange(len(self.outcomes))

    def _blocks(self, positions: Array) -> Iterable[Array]:
        size = self.analyser.max_batch_size
        blocks = [positions[start : start + size] for start in range(0, len(positions), size)]
        return progress(blocks, "Outcomes", self.progressbar)

    def _context(
        self, control: Array, treated: Array, with_current: bool = True, seed: int = 0
    ) -> BorrowingContext:
        """The input of a borrowing method, with one trial for each of these pairs of counts.

        The default seed is that of a real analysis, so that a rule decides as it would there.
        """
        model_data = self._model_data(control, treated)
        return BorrowingContext(model_data, seed=seed, draws=DRAWS, with_current=with_current)

    def _model_data(self, control: Array, treated: Array) -> ModelData:
        """Each outcome as one binomial row an arm, with the default priors of one row a patient."""
        trial_model, sizes = self.analyser.trial_model, self.outcomes.sizes
        zeros = np.zeros((1, sum(sizes)))
        patient_X = np.repeat(self.X, sizes, axis=0)[None]
        patients = Rows(patient_X, y=zeros, offset=zeros, size=np.ones_like(zeros))
        events = np.column_stack([control, treated]).astype(float)
        totals = Rows(self.X[None], events, offset=zeros[:, :2], size=np.array([sizes], float))
        totals = totals.take(np.flatnonzero(sizes))
        spec = trial_model.with_default_priors([patients, *trial_model.fixed_history.values()])
        return trial_model.prototype.with_rows(spec, totals, trial_model.fixed_history)

    @cached_property
    def _prior_context(self) -> BorrowingContext:
        """A context in which a method may not look at the current outcomes."""
        control, treated = self.outcomes.control[:1], self.outcomes.treated[:1]
        return self._context(control, treated, with_current=False)

    @cached_property
    def _control_count_context(self) -> BorrowingContext:
        """Each count of control events twice: with few treated events, and then with many."""
        control, treated = self.outcomes.counts
        extremes = np.clip(treated[[0, -1]], 1, max(self.outcomes.sizes[1] - 1, 1))
        return self._context(np.tile(control, 2), np.repeat(extremes, len(control)))

    @cached_property
    def _two_arm_model(self) -> TwoArmModel | None:
        """The model for quadrature, or None if that does not cover the history or the model."""
        model_data = self._prior_context.model_data
        spec, names = model_data.spec, self.analyser.trial_model.names
        if problem := self._prior_context.shared:
            if not (problem.is_level and np.allclose(problem.quantity.vector, self.X[0])):
                return None
            assert spec.prior is not None
            # The prior on the level takes the place of the intercept's.
            scale = np.where(
                np.arange(spec.prior.size) == problem.quantity.pivot, np.inf, spec.prior.scale
            )
            return TwoArmModel.of(
                replace(spec, prior=replace(spec.prior, scale=scale)), self.X, names
            )
        controls_only = all(
            np.all(self.X[0] == rows.X) and not rows.offset.any()
            for rows in model_data.studies.values()
        )
        if not controls_only:
            return None
        return TwoArmModel.of(spec, self.X, names)

    @cached_property
    def _variance_without_borrowing(self) -> Array:
        """Each outcome's posterior variance of the controls' linear predictor, with no history."""
        arms = self._two_arm_model
        assert arms is not None
        no_history: HistoryTerm = HistoryLikelihood.empty(arms, len(self.outcomes))
        if problem := self._prior_context.shared:
            no_history = LevelTerm.without_history(problem, len(self.outcomes))
        nothing = Request((), (), 0.5)
        return integrate(arms, self.outcomes, no_history, self.quantities, nothing).variance


def _borrowed_totals(context: BorrowingContext, method: Method) -> BorrowedTotals:
    borrowing = context.run(method)
    return BorrowedTotals.of(
        borrowing.mixture, borrowing.failures, borrowing.equivalent, context.model_data.trials
    )


class Integrals(NamedTuple):
    """What quadrature gives for each outcome."""

    estimates: TrialEstimates  # those of the parameters, and the criteria's probabilities
    resolved: Array  # False where quadrature was not accurate enough
    variance: Array  # the posterior variance of the controls' linear predictor
    power: Array  # the posterior mean of a random power that multiplies every α, or else 1


def integrate(
    arms: TwoArmModel,
    outcomes: Outcomes,
    history: HistoryTerm,
    quantities: Quantities,
    request: Request,
) -> Integrals:
    """Integrate the posterior of each outcome on a lattice over (a, b).

    An outcome whose posterior reaches the edge of the lattice is tried again on a wider one, and
    one for which the lattice is too coarse is tried again with half the step.
    """
    n_outcomes = len(outcomes)
    integrals = Integrals(
        TrialEstimates.empty(n_outcomes, request),
        resolved=np.zeros(n_outcomes, bool),
        variance=np.full(n_outcomes, np.nan),
        power=np.ones(n_outcomes),
    )
    # The lattice gives the marginal posterior only of multiples of a, b, a + b and a − b.
    if any(isinstance(name, str) and arms.direction(name) is None for name in request.parameters):
        return integrals
    step = arms.step(max(outcomes.sizes[0] + history.effective_borrowed, outcomes.sizes[1]))
    pending = np.arange(n_outcomes)
    for margin in MARGINS:
        a, b = _axes(arms, outcomes.take(pending), history, step, margin)
        if len(a) * len(b) > MAX_LATTICE_CELLS:
            break
        prior = arms.prior(a, b)
        # Outcomes with the same treated count share most of the work.
        pending = pending[np.argsort(outcomes.treated[pending], kind="stable")]
        n_blocks = 1 + len(pending) * (len(a) + len(b)) // MAX_BLOCK_SIZE
        to_retry = []
        needs_finer_step = False
        for block in np.array_split(pending, n_blocks):
            selected = outcomes.take(block)
            control_position, treated_position = selected.positions
            control = _likelihood(arms, selected.counts[0], selected.sizes[0], a)[control_position]
            treated = _likelihood(arms, selected.counts[1], selected.sizes[1], b)
            history_term, history_times_power = history.at(a, block)
            lattice = Lattice(a, b, prior, control * history_term, treated, treated_position)
            with np.errstate(divide="ignore", invalid="ignore"):
                too_small, too_coarse = lattice.too_small_or_coarse()
                decided = _summarise_lattice(arms, lattice, quantities, request, integrals, block)
                if history_times_power is not None:
                    weighted = np.einsum("oa,oa->o", control * history_times_power, lattice.rest)
                    integrals.power[block] = weighted / lattice.total
            inaccurate = too_small | too_coarse
            integrals.resolved[block] = decided & ~inaccurate
            integrals.variance[block[inaccurate]] = np.nan
            to_retry.append(block[inaccurate])
            needs_finer_step |= bool(np.any(too_coarse & ~too_small))
        pending = np.concatenate(to_retry)
        if not len(pending):
            break
        if needs_finer_step:
            step = step / 2
    return integrals


def _axes(
    arms: TwoArmModel, outcomes: Outcomes, history: HistoryTerm, step: float, margin: float
) -> tuple[Array, Array]:
    """The points of a and of b.

    Each axis spans extreme beta quantiles of the risk, for the arm's smallest and largest counts.
    That of the controls also spans the historical studies, towards which they may be pulled.
    """
    axes = []
    for arm, (counts, size) in enumerate(zip(outcomes.counts, outcomes.sizes, strict=True)):
        lowest_risk = special.betaincinv(counts[0] + 3, size - counts[0] + 1, 1e-10)
        highest_risk = 1 - special.betaincinv(size - counts[-1] + 3, counts[-1] + 1, 1e-10)
        low, high = arms.link(np.array([lowest_risk, highest_risk]))
        if arm == 0 and len(history.levels):
            low, high = min(low, history.levels.min() - 1), max(high, history.levels.max() + 1)
        axes.append(step * np.arange((low - margin) // step, (high + margin) // step + 2))
    return axes[0], axes[1]


def _likelihood(arms: TwoArmModel, counts: Array, size: int, eta: Array) -> Array:
    """The binomial likelihood of each count on an axis, scaled to peak at 1: (counts, points)."""
    log_likelihood = arms.log_likelihood(counts, size - counts, eta)
    log_likelihood = log_likelihood - log_likelihood.max(axis=1, keepdims=True)
    # Tiny values are set to 0, because subnormal numbers slow a matrix product down.
    return np.exp(log_likelihood) * (log_likelihood > -200)


def _summarise_lattice(
    arms: TwoArmModel,
    lattice: Lattice,
    quantities: Quantities,
    request: Request,
    out: Integrals,
    block: Array,
) -> Array:
    """Write the outcomes `block` into `out`. Return whether each one's decisions are certain."""
    estimates = out.estimates
    _, out.variance[block] = moments(*lattice.density(1, 0))
    levels = (1 - request.ci_prob) / 2, (1 + request.ci_prob) / 2
    decided = np.ones(len(block), dtype=bool)
    for k, name in enumerate(request.parameters):
        if isinstance(name, Estimand):
            summary, accurate = summarise_estimand(
                arms, lattice, quantities.estimands[name], levels
            )
            for field, values in zip(("mean", "sd", "lower", "upper"), summary, strict=True):
                getattr(estimates, field)[block, k] = values
            decided &= accurate
            continue
        direction = arms.direction(name)
        assert direction is not None
        u, v, scale = direction  # the coefficient is scale · (u·a + v·b)
        points, mass = lattice.density(u, v)
        mean, variance = moments(points, mass)
        lower, upper = quantiles(points, mass, levels)
        estimates.mean[block, k] = scale * mean
        estimates.sd[block, k] = scale * np.sqrt(variance)
        estimates.lower[block, k] = scale * lower
        estimates.upper[block, k] = scale * upper
    for k, criterion in enumerate(request.criteria):
        region = partial(_in_region, arms, quantities, criterion)
        probability, error_bound = lattice.probability(region)
        estimates.probability[block, k] = probability
        # If the region has a smooth boundary, the error is far below its bound. Not so at a corner.
        decided &= (error_bound < 1e-3) | (error_bound < np.abs(probability - criterion.threshold))
    return decided


def _in_region(
    arms: TwoArmModel, quantities: Quantities, criterion: Success, a: Array, b: Array
) -> Array:
    """Whether each point (a, b) lies in the region whose probability the criterion asks for."""
    with np.errstate(all="ignore"):
        return on_required_side(criterion, arms.coefficients(a, b), quantities)
