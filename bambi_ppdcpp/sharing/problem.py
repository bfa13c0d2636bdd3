"""One analysis with a shared quantity: the studies' likelihoods, the defaults, and the fits.

`SharedProblem` is what the borrowing methods work on in place of the historical rows. It turns
their mixture into a `SharedPrior` and a `SharedPosterior`, which answer the same questions as the
posteriors of `posterior/`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bambi_ppdcpp.arrays.linear import LeastSquares, SufficientStatistics, column_scale, matvec
from bambi_ppdcpp.arrays.rows import Array, concat_rows
from bambi_ppdcpp.congruence.model_data import FEW_VALUES, ModelData
from bambi_ppdcpp.families.links import LINKS
from bambi_ppdcpp.messages import listing
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.posterior.mixture_prior import MixturePrior
from bambi_ppdcpp.posterior.mle import mle
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows, fully_weighted
from bambi_ppdcpp.posterior.priors import CoefficientPrior
from bambi_ppdcpp.sharing.posterior import ArrayFit, NutsApproximation
from bambi_ppdcpp.sharing.prior import Axis, Table, convolved_history, log_sum_exp, normal_history
from bambi_ppdcpp.sharing.quantity import Quantity, averaged_rows, unidentified_terms
from bambi_ppdcpp.sharing.studies import link_scale_logpdf, study_likelihood

INITIAL_WIDTH = 10  # the SD of the default π₀(q), in SDs of one observation
TABLE_REACH = 300  # in the same unit
# The points of a table. Fewer do where each trial needs its own table, or a convolution.
FINE, COARSE = 1601, 481


def shared_problem(data: ModelData, with_current: bool = True) -> "SharedProblem":
    """The problem of these data, which is made once, since it may take NUTS fits."""
    if "shared" not in data.cache:
        data.cache["shared"] = SharedProblem(data, with_current)
    return data.cache["shared"]


@dataclass(frozen=True)
class VaguePart:
    """The log-density of q under a robust mixture's vague part."""

    spec: ModelSpec
    given: MixturePrior | None  # the user's choice. Otherwise it is normal, with these:
    mean: Array  # (trials, 1)
    sd: Array

    def __call__(self, q: Array) -> Array:
        if self.given is not None:
            return link_scale_logpdf(self.spec, self.given, q)
        return -(((q - self.mean) / self.sd) ** 2) / 2 - np.log(self.sd * np.sqrt(2 * np.pi))

    @property
    def distribution(self) -> MixturePrior:
        """In one real analysis."""
        return self.given or MixturePrior("normal", [1], mu=self.mean[0], sigma=self.sd[0])


class SharedProblem:
    """Arrays have a first axis of trials, of length 1 for whatever all trials share."""

    def __init__(self, data: ModelData, with_current: bool):
        assert data.spec.share is not None
        self.data, self.spec, self.share = data, data.spec, data.spec.share
        self.quantity = Quantity.of(data)
        self.studies = {name: study_likelihood(data, name, self.quantity) for name in data.studies}
        self.estimates = concat_rows([study.estimate[:, None] for study in self.studies.values()])
        self.errors = concat_rows([study.se[:, None] for study in self.studies.values()])
        self.finished_prior = next((s.prior for s in data.published.values() if s.prior), None)
        self.bias = 0.0  # by which every study lies above the current trial, in `sensitivity`
        self.with_current = with_current  # False if the current rows only stand in for the design
        self.notes: list[str] = []
        self._tables: list[tuple[Grid, Array]] = []

    def with_bias(self, bias: float) -> "SharedProblem":
        if bias == self.bias:
            return self
        biased = object.__new__(SharedProblem)
        vars(biased).update(vars(self), current_fit=self.current_fit, bias=bias, _tables=[])
        vars(biased).pop("shifts", None)
        vars(biased).pop("axis", None)
        return biased

    @property
    def is_level(self) -> bool:
        return self.share.column is None

    def reported_estimate(self, study: str) -> tuple[float, float]:
        """A study's estimate and standard error, or a finished prior's mean and SD."""
        if self.finished_prior is None:
            return self.studies[study].estimate.item(), self.studies[study].se.item()
        table = Table(
            self.axis, link_scale_logpdf(self.spec, self.finished_prior, self.axis.points)
        )
        variance = np.sum(table.mass * (self.axis.points - table.mean[:, None]) ** 2)
        return table.mean.item(), float(np.sqrt(variance))

    # The defaults. They rest on the history where they can, so that a fixed history gives the same
    # prior in every simulated trial.

    @cached_property
    def pooled(self) -> tuple[Array, Array]:
        """The precision-weighted mean of the studies' estimates and its SE, each (trials, 1)."""
        precision = self.errors**-2.0
        total = precision.sum(axis=-1, keepdims=True)
        return np.sum(precision * self.estimates, axis=-1, keepdims=True) / total, total**-0.5

    @cached_property
    def _sd_from_sizes(self) -> Array | None:
        """SE · √n, averaged over the studies whose size is known."""
        pairs = zip(self.studies.values(), self.data.studies.values(), strict=True)
        sized = [(study.se, rows.count.sum(axis=-1)) for study, rows in pairs]
        sized = [(se, n) for se, n in sized if np.isfinite(n).all()]
        if not sized or self.finished_prior:
            return None
        return np.sqrt(sum(n * n * se**2 for se, n in sized) / sum(n for _, n in sized))[:, None]

    @cached_property
    def shape(self) -> Array | None:
        """σ or the family's positive shape, (trials, 1); None if nothing gives one."""
        spec, data = self.spec, self.data
        if spec.known_sigma is not None:
            return np.full((1, 1), spec.known_sigma[0])
        estimated = [
            (s.shape, data.studies[k].count.sum(axis=-1))
            for k, s in self.studies.items()
            if s.shape is not None
        ]
        if estimated:
            log_shape = sum(n * np.log(shape) for shape, n in estimated) / sum(
                n for _, n in estimated
            )
            return np.exp(log_shape)[:, None]
        if spec.traits.normal and spec.plain and self.is_level and self._sd_from_sizes is not None:
            return self._sd_from_sizes
        if not self.with_current and data.published.keys() == data.studies.keys():
            return None  # no outcome was ever seen
        if spec.traits.normal:  # for a mixed model, this is the total SD of one observation
            statistics = SufficientStatistics.of(data.current, np.ones((1, 1)))
            return np.sqrt(LeastSquares.of(statistics, column_scale(data.current.X)).variance)[
                :, None
            ]
        target, theta = mle(spec, [fully_weighted(data.current, False)])
        return target.shape_prior.natural(target.split(theta)[1])

    def information(self, q: Array, per_event: bool = False) -> Array | None:
        """One observation's Fisher information on q, at (trials, points); None if it is unknown."""
        family, current = self.spec.distribution, self.data.current
        if family is None:
            return None if self._sd_from_sizes is None else self._sd_from_sizes**-2.0 + 0 * q
        shape = self.shape if family.shape_name and not family.baseline else np.ones((1, 1))
        # A coefficient's information depends on the trial's outcomes, unless they are normal. So it
        # is taken from the history if that gives it, and a protocol can then state the prior.
        traits, sd = self.spec.traits, self._sd_from_sizes
        no_outcomes = not self.with_current and self.data.published.keys() == self.studies.keys()
        from_history = no_outcomes or (sd is not None and not traits.time)
        if shape is None or (from_history and not self.is_level and not traits.normal):
            return None if sd is None else sd**-2.0 + 0 * q
        weight = current.size * current.weight * averaged_rows(self.data)
        weight = weight / weight.sum(axis=-1, keepdims=True)
        events = (
            np.ones((1, 1))
            if per_event
            else np.sum(weight * (current.censoring <= 0), -1, keepdims=True)
        )
        if self.is_level:
            eta = q
            if current.offset.any() and self.spec.link in ("log", "cloglog") and self.with_current:
                eta = q + special.logsumexp(current.offset + 0 * weight, -1, weight, keepdims=True)
            information = family.information(eta, shape, events)
        else:  # at the trial's crude mean, and given the other columns of the design
            eta = family.start(family.totals(current, current.weight))[0]
            information = family.information(eta, shape, events) * self._design_variance + 0 * q
        totals = np.sum(weight > 0, axis=-1, keepdims=True) <= FEW_VALUES
        if per_event and self.data.is_rate and self.is_level:
            # A current row that is a whole arm, or a death, is no observation to measure by.
            information = np.where(totals, np.minimum(information, 1), information)
            information = np.where(self.data.deaths[:, None], 1, information)
        return information

    @cached_property
    def _design_variance(self) -> Array:
        """The variance of the shared coefficient's column that the other columns do not explain."""
        overlap, current = next(iter(self.data.overlaps.values())), self.data.current
        X, weight = overlap.design(current), current.size * current.weight
        gram = (X.mT * (weight / weight.sum(axis=-1, keepdims=True))[:, None]) @ X
        return (
            1 / np.linalg.pinv(gram, hermitian=True)[:, self.share.column, self.share.column, None]
        )

    @cached_property
    def unit_sd(self) -> Array | None:
        """The SD of a normal prior on q that is worth one observation, or one event."""
        information = self.information(self.pooled[0], per_event=True)
        return None if information is None else information**-0.5

    @cached_property
    def _rough_unit(self) -> Array:
        return (
            30 * self.errors.max(axis=-1, keepdims=True) if self.unit_sd is None else self.unit_sd
        )

    @cached_property
    def initial_prior(self) -> CoefficientPrior:
        """π₀(q): the user's prior on the pivot, or else a wide normal."""
        pivot = self.quantity.pivot
        given = None if pivot is None else self.share.given_priors[pivot]
        if isinstance(given, str):
            raise ValueError(
                f"With share={self.share.name!r}, the prior on "
                f"{self.data.terms['X'][pivot or 0]!r} is the initial prior on the shared "
                f"quantity, and cannot be {given}. Use Normal, StudentT, Cauchy, Logistic or Flat, "
                "with numbers as arguments. For a beta or gamma prior on a risk or a rate, pass it "
                "to `vague=` or to from_prior()."
            )
        default = CoefficientPrior.around_zero(INITIAL_WIDTH * self._rough_unit)
        return given or replace(default, loc=self.pooled[0] * self.is_level)

    def vague_part(self, given: MixturePrior | None, informative_mean: Array) -> VaguePart:
        """By default it is worth one observation, around the prior level or around no effect."""
        if given is None and self.unit_sd is None:
            raise ValueError(
                "The default vague part is worth one observation, and nothing here says how much "
                "that is. Give it, as in vague=bambi.Prior('Normal', mu=0, sigma=2), or pass `n` "
                f"to from_estimate{', or `known_sigma`' * self.spec.traits.normal}."
            )
        mean = informative_mean[:, None] * self.is_level
        if self.is_level and any(study.family is not None for study in self.studies.values()):
            # With no events the informative part is as wide as π₀ on one side, and its mean is
            # far from anything that was seen.
            levels = self.estimates - self.shifts
            lowest = np.min(levels - self.errors, axis=-1, keepdims=True)
            mean = np.clip(mean, lowest, np.max(levels + self.errors, axis=-1, keepdims=True))
        return VaguePart(self.spec, given, mean, self._rough_unit)

    @cached_property
    def sized_data(self) -> ModelData:
        """The data, in which a study of unknown size counts as what its standard error implies.

        The methods need such a size as a scale. It is never reported as a number of patients.
        """
        unknown = [name for name, study in self.data.published.items() if np.isnan(study.n)]
        if not unknown:
            return self.data
        information = self.information(self.pooled[0])
        if information is None and self.with_current:
            information = self.current_fit.profile.axis.scale**-2.0 / self.data.current.count.sum()
        variance = self._rough_unit**2 if information is None else 1 / information
        sized = self.data.with_sizes(
            {name: variance[:, 0] / self.studies[name].se ** 2 for name in unknown}
        )
        sized.cache["shared"] = self
        return sized

    # The fit without borrowing.

    @cached_property
    def current_fit(self) -> ArrayFit | NutsApproximation:
        if self.spec.on_arrays:
            self._require_identified()
            # This prior only keeps the mode finite, so it is wide enough for a history far away.
            wide = INITIAL_WIDTH * self._rough_unit
            if self.spec.linear:
                wide = 1e3 * (wide + np.abs(self.data.current.y).max(axis=-1, keepdims=True))
            points = 49 if self.data.sampler is None else 241
            centre = self.pooled[0] * self.is_level
            return ArrayFit(self.spec, self.data.current, self.quantity, centre, wide, points)
        assert self.data.sampler is not None
        axis = self._axis(np.zeros((1, 1)))
        initial = Table(axis, self.initial_prior.logpdf(axis.points[..., None]))
        draws, problems = self.data.sampler.current_draws(self.quantity, initial)
        self.notes += [f"The fit without borrowing {problem}" for problem in problems]
        return NutsApproximation(draws, self.quantity, initial)

    def _require_identified(self) -> None:
        """Refuse flat priors on terms that only the history varies, as it does not inform them."""
        prior = self.spec.prior
        assert prior is not None
        if prior.proper or not self.data.constant_terms:
            return
        flat = prior.flat | (np.arange(prior.size) == self.quantity.pivot)
        if terms := unidentified_terms(self.data, self.quantity, flat):
            raise ValueError(
                f"Neither the current data nor share={self.share.name!r} identify the coefficients "
                f"of {listing(terms)}, so flat priors leave the posterior improper. Use Bambi's "
                "default priors, or give those terms proper ones."
            )

    @cached_property
    def shifts(self) -> Array:
        """How far each study's own level is from q, for the same patients: (trials, studies)."""
        return self.shifts_at(None) + self.bias

    def shifts_at(self, parameters: Array | None) -> Array:
        """The same at these parameters, (trials, 1, parameters), or else at the current fit."""
        unadjusted = self.data.unadjusted.values()
        return concat_rows([self._marginal_shift(columns, parameters) for columns in unadjusted])

    def _marginal_shift(self, columns: Array, parameters: Array | None) -> Array:
        """A study that lacks covariates estimates link(mean μ), and not the mean of link(μ)."""
        spec, current = self.spec, self.data.current
        curved = self.is_level and spec.link != "identity" and spec.link in LINKS
        if not (curved and columns.any() and self.with_current and not self.quantity.thresholds):
            return np.zeros((1, 1))
        mode = self.current_fit.mode if parameters is None else parameters
        q, slopes = self.quantity(mode), mode[:, 0, : len(columns)] * columns
        weight = current.size * current.weight * averaged_rows(self.data)
        eta = matvec(current.X, slopes)
        count = current.count * averaged_rows(self.data)
        eta = q + eta - np.sum(count * eta, -1, keepdims=True) / count.sum(-1, keepdims=True)
        if spec.link == "log":  # a rate is an average over the time at risk
            weight = weight * (current.y if spec.traits.time else np.exp(current.offset))
        sign = -1 if spec.traits.time and spec.traits.models_mean else 1
        link = LINKS[spec.link]
        mean = np.sum(weight * link.mean(sign * eta), -1, keepdims=True) / weight.sum(
            -1, keepdims=True
        )
        return sign * link.link(mean) - q

    # Tables of the prior.

    def _axis(self, shift: Array) -> Axis:
        centre, se = self.pooled
        exact = any(study.family is not None for study in self.studies.values())
        size = COARSE if exact or max(len(centre), len(shift), len(self._rough_unit)) > 1 else FINE
        scale = 2 * np.minimum(se, self.initial_prior.scale)
        far = TABLE_REACH * self._rough_unit + np.abs(centre - self.initial_prior.loc)
        return Axis(centre - shift, scale, np.arcsinh(far / scale), size)

    @cached_property
    def axis(self) -> Axis:
        return self._axis(self.shifts[:, :1])

    def components(self, grid: Grid) -> Array:
        """log π₀(q) H_k(q) on the axis, (trials, components, points)."""
        q = self.axis.points
        if grid.initial_prior is not None:
            log_prior = grid.initial_prior(q)
        else:
            log_prior = self.initial_prior.logpdf(q[..., None])
        if self.finished_prior is not None and grid.borrows:
            # It stands for π₀ · L, so a sensitivity analysis can still raise L to a power.
            finished = link_scale_logpdf(self.spec, self.finished_prior, q + self.shifts)
            alpha = mean_alpha(grid.parts[0])[:, None]
            log_prior = alpha * finished + (1 - alpha) * log_prior
        components = log_prior[:, None]
        if self.finished_prior is None and grid.borrows:
            components = components + self._history(grid)
        family = self.spec.distribution
        if family is not None and family.bounded and self.is_level:
            components = np.where(family.in_bounds(q)[:, None], components, -1e100)
        return components

    def _history(self, grid: Grid) -> Array:
        """log H_k(q). A study's α is its mean over the rows."""
        alpha = concat_rows([mean_alpha(part)[:, None] for part in grid.parts])
        studies = list(self.studies.values())
        if all(study.family is None for study in studies):
            sd = np.zeros((1, 1)) if grid.drift_sd is None else grid.drift_sd
            estimates, precision = self.estimates - self.shifts, alpha / self.errors**2
            kernel = normal_history(estimates, precision, sd, grid.current_drifts)
            history = kernel(self.axis.points)
        else:
            # A shift that all studies share moves the axis, and leaves these values as they are.
            axis, further = self._axis_before_shift(), self.shifts - self.shifts[:, :1]
            further = further if further.any() else further[:1]
            each = [
                alpha[:, [k]] * study(axis.points + further[:, [k]])
                for k, study in enumerate(studies)
            ]
            by_study = np.stack(np.broadcast_arrays(*each), axis=1)
            if grid.drift_sd is None:
                history = by_study.sum(axis=1, keepdims=True)
            else:
                history = convolved_history(axis, by_study, grid.drift_sd, grid.current_drifts)
        return history if grid.power is None else grid.power[..., None] * history

    def _axis_before_shift(self) -> Axis:
        return replace(self.axis, centre=self.pooled[0])

    def table(self, grid: Grid) -> Table:
        """The log of a grid's whole term, Σ_k weight_k · π₀(q) H_k(q), without its share."""
        first = grid.log_weight[:, :1]
        for other, values in self._tables:  # a mixture only rescales the grids that it is given
            if (
                other.parts is grid.parts
                and other.values is grid.values
                and other.initial_prior is grid.initial_prior
            ):
                return Table(self.axis, values + first)
        values = log_sum_exp(self.components(grid) + (grid.log_weight - first)[..., None], axis=1)
        self._tables = [*self._tables[-3:], (grid, values)]
        return Table(self.axis, values + first)


def mean_alpha(part: WeightedRows) -> Array:
    if part.alpha.shape[-1] == 1:
        return part.alpha[:, 0]
    return np.sum(part.alpha * part.rows.count, axis=-1) / part.rows.count.sum(axis=-1)
