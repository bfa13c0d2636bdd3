"""The analysis of two normal arms with a known σ, as a function of their two sample means.

The history informs one quantity q: the controls' mean, or a shared coefficient. At each node of the
quadrature over τ or α, its likelihood is normal in q, and so is every initial prior. The posterior
is therefore a mixture of normal distributions, with means, variances and weights in closed form.
`normal` integrates these analyses over the sampling distribution of the two means.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from bambi_ppdcpp.arrays.rows import Array, Rows, blocks, concat_rows, select_trials
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, Method
from bambi_ppdcpp.borrowing.gain import Gain, equivalent_weight, observations_gained
from bambi_ppdcpp.planning.engine.design_matrices import TrialModel
from bambi_ppdcpp.planning.engine.estimates import (
    Quantities,
    Request,
    TrialEstimates,
    summarise_weights,
)
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.posterior.mixture_prior import MixturePrior
from bambi_ppdcpp.posterior.model_spec import fully_weighted
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.posterior.quadrature.history import hyperparameter_nodes
from bambi_ppdcpp.sharing.prior import NormalKernel, log_sum_exp, normal_history
from bambi_ppdcpp.sharing.problem import SharedProblem, VaguePart, mean_alpha

FLAT = NormalKernel(*np.zeros((3, 1, 1)))
NEGLIGIBLE = 1e-14  # a component with less posterior probability in every trial is left out
# The distances of the controls' mean from a study's, in standard errors, at which a rule is tried.
PROBES = np.linspace(-5, 5, 21)


class NotExact(Exception):
    """Exact results cannot be had. The message says what they need, as a phrase."""


@dataclass(frozen=True)
class TwoMeans:
    """One borrowing method, for trials of one size and true σ."""

    trial_model: TrialModel
    X: Array  # the design matrix's rows for a control and for a treated patient
    sizes: tuple[int, int]  # of the control arm and the treated arm
    sigma: float  # the true SD
    method: Method

    def analyse(
        self, control: Array, treated: Array, quantities: Quantities, request: Request
    ) -> TrialEstimates:
        """The estimates for each pair of means. The probabilities are on the probit scale."""
        context, borrowing, decision = self._decide(control)
        prior = self._coefficient_prior(context, control, treated)
        before = self._given_q(context, prior, np.zeros(2), control, treated)
        after = self._given_q(context, prior, np.array(self.sizes), control, treated)
        with np.errstate(divide="ignore", invalid="ignore"):
            kernels, power = _prior_kernels(context, borrowing, decision, before.kernel)
            posterior = after.kernel.times(kernels)
            mass = special.softmax(posterior.log_integral, axis=-1)
            q = NormalMixture(mass, posterior.mean, 1 / posterior.precision)
            without = after.kernel.times(_initial_kernels(context.shared, Grid([])))
        if not np.isfinite(q.variance).all():
            raise NotExact("priors that give a proper posterior")

        estimates = TrialEstimates.empty(len(control), request)
        estimates.alpha[:] = self._weights(
            context, borrowing, decision, mass @ power, q.variance * without.precision[:, 0]
        )
        estimates.hide_unknown_count(context.model_data, borrowing.equivalent)
        q = q.without_negligible()
        for k, name in enumerate(request.parameters):
            quantity = after.distribution(quantities, name, q)
            estimates.mean[:, k], estimates.sd[:, k] = quantity.mean, np.sqrt(quantity.variance)
            estimates.lower[:, k] = quantity.ppf((1 - request.ci_prob) / 2)
            estimates.upper[:, k] = quantity.ppf((1 + request.ci_prob) / 2)
        for k, criterion in enumerate(request.criteria):
            below = after.distribution(quantities, criterion.var_name, q).probit(criterion.ref_val)
            estimates.probability[:, k] = -below if criterion.direction == "greater" else below
        return estimates

    # What the method decides.

    @cached_property
    def fixed_prior(self) -> tuple[BorrowingContext, Borrowing] | None:
        """The method's prior, or None if it needs the current outcomes."""
        level = next(iter(self.trial_model.fixed_history.values())).y[0, :1]
        context = self._context(level, level, with_current=False)
        try:
            borrowing = context.run(self.method)
        except ValueError:
            return None
        return context, _checked(borrowing)

    def check(self) -> None:
        """Raise unless the method sees the current data only through the controls' mean.

        That is tried where a rule is most sensitive, around each study's mean.
        """
        if self.fixed_prior is not None:
            return
        context = self._context(np.zeros(1), np.zeros(1))
        estimates, precisions = _study_likelihoods(
            context,
            [fully_weighted(rows, True) for rows in context.model_data.studies.values()],
            np.zeros(1, int),
        )
        error = np.sqrt(1 / precisions + self.sigma**2 / max(self.sizes[0], 1))
        control = np.ravel(estimates.T + error.T * PROBES)
        choices = []
        for effect, skewed in ((0, False), (self.sigma, False), (0, True)):
            borrowing = self._context(control, control + effect, skewed=skewed).run(self.method)
            grids = _checked(borrowing).mixture
            alphas = [part.alpha for part in grids[0].parts]
            choices.append(concat_rows([*alphas, *(np.exp(grid.log_share) for grid in grids)]))
        if not all(np.allclose(choices[0], other, rtol=0, atol=1e-6) for other in choices[1:]):
            raise NotExact("rules that see the current data only through the controls' mean")

    def _decide(self, control: Array) -> tuple[BorrowingContext, Borrowing, Array]:
        """The prior for each distinct mean of the controls, and each trial's place among those."""
        if self.fixed_prior is not None:
            return *self.fixed_prior, np.zeros(len(control), dtype=int)
        distinct, decision = np.unique(control, return_inverse=True)
        context = self._context(distinct, distinct)
        return context, _checked(context.run(self.method)), decision

    def _context(
        self, control: Array, treated: Array, with_current: bool = True, skewed: bool = False
    ) -> BorrowingContext:
        trial_model, patients = self.trial_model, self._patients(control, treated, skewed)
        spec = trial_model.with_default_priors([patients, *trial_model.fixed_history.values()])
        model_data = trial_model.prototype.with_rows(spec, patients, trial_model.fixed_history)
        return BorrowingContext(model_data, with_current=with_current)

    def _patients(self, control: Array, treated: Array, skewed: bool = False) -> Rows:
        """Outcomes with these means, and the expected sum of squares within each arm."""
        residuals = []
        for size in filter(None, self.sizes):
            scores = special.ndtri((np.arange(size) + 0.5) / size)
            scores = np.exp(scores) - np.exp(scores).mean() if skewed else scores
            residuals.append(scores * np.sqrt((size - 1) / (scores @ scores + 1e-300)))
        means = np.repeat(np.column_stack([control, treated]), self.sizes, axis=1)
        y = means + (1 + skewed) * self.sigma * np.concatenate(residuals)
        zeros = np.zeros((1, sum(self.sizes)))
        return Rows(np.repeat(self.X, self.sizes, axis=0)[None], y, offset=zeros, size=zeros + 1)

    def _weights(
        self,
        context: BorrowingContext,
        borrowing: Borrowing,
        decision: Array,
        power: Array,
        variance_ratio: Array,
    ) -> Array:
        """The summaries of α. The last two arguments are posterior: see `analyse`."""
        studies, gain = list(context.model_data.studies.values()), Gain(context, borrowing)
        alphas = [part.alpha for part in borrowing.mixture[0].parts]
        if not borrowing.equivalent:
            return select_trials(summarise_weights(alphas, studies), decision) * power[:, None]
        if not self.sizes[0]:  # with no controls, the gain is the prior's effective sample size
            return summarise_weights([weights.alpha for weights in gain.weights.values()], studies)
        offered = select_trials(summarise_weights(alphas, studies)[:, -1], decision)
        gained = observations_gained(gain.n.max(), variance_ratio, np.ones(1))
        alphas = [select_trials(alpha, decision) for alpha in alphas]
        return summarise_weights([equivalent_weight(a, gained, offered) for a in alphas], studies)

    # The current data, and the priors of the coefficients.

    def _coefficient_prior(
        self, context: BorrowingContext, control: Array, treated: Array
    ) -> CoefficientPrior:
        """With Bambi's defaults for each trial, and no prior where that on q takes its place."""
        history, priors = self.trial_model.fixed_history.values(), []
        for block in blocks(len(control), sum(self.sizes) // 8 + 1):
            patients = self._patients(control[block], treated[block])
            prior = self.trial_model.with_default_priors([patients, *history]).prior
            assert prior is not None
            priors.append(np.broadcast_arrays(prior.loc, prior.scale, patients.y[:, :2])[:2])
        loc, scale = np.concatenate(priors, axis=1)
        if context.shared:
            scale[:, context.shared.quantity.pivot] = np.inf
        assert prior is not None
        return replace(prior, loc=loc, scale=scale)

    def _given_q(
        self,
        context: BorrowingContext,
        prior: CoefficientPrior,
        sizes: Array,
        control: Array,
        treated: Array,
    ) -> "GivenQ":
        """Multiply the coefficients' priors by the likelihood of arms of these sizes."""
        vector = context.shared.quantity.vector[0] if context.shared else self.X[0]
        uncentre = prior.uncentre(np.eye(2)[None])[0].T
        # The centred coefficients as a linear function of q and of one of them, called u.
        loading = vector @ uncentre
        centred = np.linalg.inv([loading, np.eye(2)[np.abs(loading).argmin()]])
        arms = self.X @ uncentre @ centred
        known_sigma = context.spec.sigma(False)
        assert known_sigma is not None
        weight, prior_weight = sizes / known_sigma**2, prior.scale**-2.0
        precision = (arms.T * weight) @ arms + (centred.T * prior_weight[:, None]) @ centred
        means = np.column_stack([control, treated])
        linear = (means * weight) @ arms + (prior.loc * prior_weight) @ centred
        return GivenQ(precision, linear, uncentre @ centred)


@dataclass(frozen=True)
class GivenQ:
    """A bivariate normal kernel in (q, u), as a kernel in q and the regression of u on q."""

    precision: Array  # (trials, 2, 2)
    linear: Array  # (trials, 2): the precision times the mean
    to_coefficients: Array  # the matrix that takes (q, u) to the coefficients

    @cached_property
    def _regression(self) -> tuple[Array, Array, Array]:
        """The intercept, the slope and the residual variance, each (trials, 1)."""
        variance = 1 / (self.precision[:, 1, 1:] + 1e-300)
        return self.linear[:, 1:] * variance, -self.precision[:, 0, 1:] * variance, variance

    @cached_property
    def kernel(self) -> NormalKernel:
        """With u integrated out. It is flat if nothing informs q."""
        slope, full = self._regression[1], self.precision[:, 0, :1]
        precision = full + slope * self.precision[:, 0, 1:]
        is_informed = precision > 1e-12 * full
        linear = self.linear[:, :1] + slope * self.linear[:, 1:]
        mean = is_informed * linear / np.where(is_informed, precision, 1)
        return NormalKernel(np.zeros((1, 1)), mean, precision * is_informed)

    def distribution(
        self, quantities: Quantities, name: Any, q: "NormalMixture"
    ) -> "NormalMixture":
        """The posterior of a quantity that is linear in the coefficients."""
        corners = np.vstack([np.zeros(2), self.to_coefficients.T])
        constant, *at_units = quantities.draws(name, np.c_[corners, np.ones(3)][None])[0]
        on_q, on_u = np.array(at_units) - constant
        intercept, slope, variance = self._regression
        on_q = on_q + on_u * slope
        means = constant + on_u * intercept + on_q * q.means
        return NormalMixture(q.mass, means, on_q**2 * q.variances + on_u**2 * variance)


@dataclass(frozen=True)
class NormalMixture:
    """One mixture for each trial. The arrays are (trials, components)."""

    mass: Array
    means: Array
    variances: Array

    @cached_property
    def mean(self) -> Array:
        return np.vecdot(self.mass, self.means)

    @cached_property
    def variance(self) -> Array:
        return np.vecdot(self.mass, self.variances + (self.means - self.mean[:, None]) ** 2)

    @cached_property
    def _sds(self) -> Array:
        return np.sqrt(self.variances)

    def without_negligible(self) -> "NormalMixture":
        kept = self.mass.max(axis=0) > NEGLIGIBLE
        arrays = np.broadcast_arrays(self.mass, self.means, self.variances)
        return NormalMixture(*(values[:, kept] for values in arrays))

    def probit(self, x: Array | float, trials: Array | slice = slice(None)) -> Array:
        """Φ⁻¹ of the distribution function, which is nearly linear in x."""
        x = np.reshape(x, (-1, 1))
        # The smaller tail is summed, since the larger one would round to 1.
        side = np.where(x > self.mean[trials, None], -1, 1)
        z = side * (x - self.means[trials]) / self._sds[trials]
        tail = np.vecdot(self.mass[trials], special.ndtr(z))
        return side[:, 0] * special.ndtri(np.maximum(tail, 1e-300))

    def ppf(self, level: float) -> Array:
        """The quantile, which Cantelli's inequality brackets."""
        z, sd = special.ndtri(level), np.sqrt(self.variance)

        def excess(score: Array, trials: Array) -> Array:
            return self.probit(self.mean[trials] + sd[trials] * score, trials) - z

        bracket = -np.sqrt(1 / level - 1), np.sqrt(level / (1 - level))
        tolerances = {"xatol": 1e-6, "fatol": 1e-6}
        root = elementwise.find_root(
            excess, bracket, args=(np.arange(len(sd)),), tolerances=tolerances
        )
        return self.mean + sd * root.x


def _checked(borrowing: Borrowing) -> Borrowing:
    if any(failed.any() for failed in borrowing.failures.values()):
        raise NotExact("rules that can analyse every trial")
    return borrowing


def _prior_kernels(
    context: BorrowingContext, borrowing: Borrowing, decision: Array, base: NormalKernel
) -> tuple[NormalKernel, Array]:
    """The components of the prior on q, and the power of α in each.

    `base` is what the priors of the coefficients say of q. It is not part of the components, but it
    is part of their normalising constants.
    """
    problem, by_grid, powers = context.shared, [], []
    for grid in borrowing.mixture:
        estimates, precisions = _study_likelihoods(context, grid.parts, decision)
        nodes, log_mass = hyperparameter_nodes(
            grid, 1 / np.sqrt(precisions.sum(-1).max() + 1e-300) / 4
        )
        power = nodes if grid.power is not None else np.ones_like(nodes)
        drift_sd = nodes[None] * (grid.drift_sd is not None)
        history = normal_history(estimates, precisions, drift_sd, grid.current_drifts)
        history = history._replace(precision=history.precision * power)
        if problem and problem.finished_prior:
            history = FLAT
        # The axes are now (trials, nodes, components of the initial prior).
        initial = (select_trials(v, decision)[:, None] for v in _initial_kernels(problem, grid))
        kernels = NormalKernel(*(v[..., None] for v in history)).times(NormalKernel(*initial))
        log_weight = log_mass + select_trials(grid.log_share, decision)
        if grid.normalised:
            # A random power is normalised at each of its values, and any other grid as a whole.
            with_base = NormalKernel(*(v[..., None] for v in base)).times(kernels)
            log_constant = log_sum_exp(with_base.log_integral, axis=-1)
            if grid.power is None:
                log_constant = log_sum_exp(log_constant + log_mass, axis=-1)[:, None]
            log_weight = log_weight - log_constant
        arrays = np.broadcast_arrays(kernels.log_height + log_weight[..., None], *kernels[1:])
        by_grid.append([values.reshape(len(values), -1) for values in arrays])
        powers.append(np.repeat(power, arrays[0].shape[-1]))
    return NormalKernel(*map(concat_rows, map(list, zip(*by_grid, strict=True)))), np.concatenate(
        powers
    )


def _study_likelihoods(
    context: BorrowingContext, parts: Any, decision: Array
) -> tuple[Array, Array]:
    """Each study's estimate of q, and its precision after weighting: (trials, studies)."""
    if problem := context.shared:
        estimates = problem.estimates
        precisions = concat_rows([mean_alpha(part)[:, None] for part in parts]) / problem.errors**2
    else:
        weights = [part.weight * np.ones_like(part.rows.y) for part in parts]
        totals = concat_rows([weight.sum(-1, keepdims=True) for weight in weights])
        sums = [
            np.sum(w * part.rows.y, -1, keepdims=True)
            for w, part in zip(weights, parts, strict=True)
        ]
        estimates = concat_rows(sums) / (totals + 1e-300)
        precisions = totals / np.square(context.spec.sigma(True) or 1)
    return select_trials(estimates, decision), select_trials(precisions, decision)


def _initial_kernels(problem: SharedProblem | None, grid: Grid) -> NormalKernel:
    """The components of the density that multiplies the history's likelihood in this grid."""
    if problem is None:
        return FLAT  # where every parameter is shared, it is the priors of the coefficients
    vague, mixture = grid.initial_prior, None
    if isinstance(vague, VaguePart):
        mixture, mean, sd = vague.given, vague.mean, vague.sd
    elif problem.finished_prior is not None and grid.borrows:
        mixture = problem.finished_prior
    elif problem.initial_prior.normal:
        mean, sd = problem.initial_prior.loc, problem.initial_prior.scale
    else:
        raise NotExact("a normal or flat prior on the shared quantity")
    if mixture is None:
        return NormalKernel(np.zeros((1, 1)), mean, sd**-2.0)
    return _mixture_kernels(mixture)


def _mixture_kernels(mixture: MixturePrior) -> NormalKernel:
    weights, mean, sd = np.array([mixture.weights, mixture.mu, mixture.sigma])[:, None]
    return NormalKernel(np.log(weights / sd), mean, sd**-2.0)
