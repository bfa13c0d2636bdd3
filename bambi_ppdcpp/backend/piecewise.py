"""The piecewise exponential (proportional hazards) family, for PyMC and Bambi.

On the j-th interval of time the hazard is

    h(t | x) = exp(λ_j + xᵀβ)

so β holds log hazard ratios, and the log baseline hazards λ take the place of the intercept.
Intervals are closed on the right. `families.piecewise` has the same model on NumPy arrays, and the
rules for the default cuts and prior.

Neither library has this family, so it is built in three layers. `PiecewiseDistribution` is the PyMC
distribution, `PiecewiseFamily` is the Bambi family, and `PiecewiseModel` makes Bambi drop the
intercept and choose the cuts from the current data.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from bambi.backend.utils import get_distribution_from_prior
from bambi.model_components import DistributionalComponent
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.versions import LEGACY, constants, label, parent, response
from bambi_ppdcpp.data.checks import check_full_rank, check_support
from bambi_ppdcpp.families import traits_of
from bambi_ppdcpp.families.piecewise import (
    PiecewiseExponential,
    default_cuts,
    default_prior,
    interval_labels,
    occupied_cuts,
)

# The name of λ, in priors and in results.
BASELINE = "log_hazard"


class PiecewiseRV(SymbolicRandomVariable):
    """Random draws of a piecewise exponential time, by inverting the cumulative hazard."""

    name = "piecewise_exponential"
    extended_signature = "[rng],[size],(k),(k),(k)->[rng],()"
    _print_name = ("PiecewiseExponential", "\\operatorname{PiecewiseExponential}")

    @classmethod
    def rv_op(cls, hazard: Any, start: Any, end: Any, *, rng: Any = None, size: Any = None) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(hazard, start, end, ndims_params=cls.ndims_params)
        if LEGACY:
            next_rng, total = pt.random.exponential(size=size, rng=rng).owner.outputs
        else:
            next_rng, total = pt.random.exponential(size=size, rng=rng, return_next_rng=True)
        # The event comes when the cumulative hazard reaches `total`, a unit exponential.
        over_interval = hazard * pt.switch(pt.isinf(end), 0, end - start)
        at_start = pt.cumsum(over_interval, axis=-1) - over_interval
        time = pt.clip((total[..., None] - at_start) / hazard, 0, end - start).sum(axis=-1)
        inputs = [rng, size, hazard, start, end]
        return cls(inputs=inputs, outputs=[next_rng, time])(*inputs)


def _cumulative_hazard(value: Any, hazard: Any, start: Any, end: Any) -> Any:
    time_in_each = pt.clip(value[..., None], start, end) - start
    return pt.sum(hazard * time_in_each, axis=-1)


class PiecewiseDistribution(PositiveContinuous):
    """A time whose hazard is `hazard[..., j]` from `start[j]` up to and including `end[j]`."""

    rv_type = PiecewiseRV
    rv_op = PiecewiseRV.rv_op

    @classmethod
    def dist(cls, hazard: Any, cuts: Any, **kwargs: Any) -> Any:
        ends = np.r_[0.0, cuts], np.r_[cuts, np.inf]
        return super().dist([pt.as_tensor(values) for values in (hazard, *ends)], **kwargs)

    def support_point(rv: Any, size: Any, hazard: Any, start: Any, end: Any) -> Any:
        point = 1 / hazard.mean(axis=-1)
        return point if rv_size_is_none(size) else pt.full(size, point)

    def logp(value: Any, hazard: Any, start: Any, end: Any) -> Any:
        time = value[..., None]
        inside = (pt.gt(time, start) | pt.eq(start, 0)) & pt.le(time, end)
        log_density = pt.log(pt.sum(hazard * inside, axis=-1))
        log_density -= _cumulative_hazard(value, hazard, start, end)
        return pt.switch(pt.ge(value, 0), log_density, -np.inf)

    def logccdf(value: Any, hazard: Any, start: Any, end: Any) -> Any:
        return -_cumulative_hazard(value, hazard, start, end)

    def logcdf(value: Any, hazard: Any, start: Any, end: Any) -> Any:
        # Censoring evaluates this at every row, so a time of 0 must keep NaN out of the gradient.
        started = pt.gt(value, 0)
        total = _cumulative_hazard(pt.switch(started, value, 1.0), hazard, start, end)
        return pt.switch(started, pt.log1mexp(-total), -np.inf)


@dataclass(frozen=True)
class WithCuts:
    """`PiecewiseDistribution` with its cuts bound, in the form in which Bambi calls a distribution.

    The one argument left, `hazard`, then has a first axis of rows, as Bambi expects.
    """

    cuts: tuple[float, ...]

    def __call__(self, name: str, hazard: Any, **kwargs: Any) -> Any:
        return PiecewiseDistribution(name, hazard, self.cuts, **kwargs)

    def dist(self, hazard: Any, **kwargs: Any) -> Any:
        return PiecewiseDistribution.dist(hazard, self.cuts, **kwargs)


class PiecewiseFamily(bmb.Family):
    """One model's family: the user's `settings`, and the `cuts` that its current data gave.

    The parent `mu` is the relative hazard exp(xᵀβ), and `log_hazard` is the baseline.
    """

    SUPPORTED_LINKS: ClassVar[dict[str, list[str]]] = {"mu": ["log"], BASELINE: ["identity"]}

    def __init__(self, settings: PiecewiseExponential, cuts: Array):
        self.settings, self.cuts = settings, cuts
        distribution = WithCuts(tuple(cuts))
        likelihood = bmb.Likelihood("PiecewiseExponential", ["mu", BASELINE], "mu", distribution)
        super().__init__(settings.name, likelihood, {"mu": "log", BASELINE: "identity"})

    @property
    def labels(self) -> list[str]:
        return interval_labels(self.cuts)

    @staticmethod
    def transform_backend_eta(eta: Any, kwargs: dict[str, Any]) -> Any:
        """Give η an axis of rows. A formula with no terms leaves it as the number 0."""
        return eta + pt.zeros(len(kwargs["observed"]))

    @staticmethod
    def transform_backend_kwargs(kwargs: dict[str, Any]) -> dict[str, Any]:
        """Combine the relative hazard and the baseline into `hazard`, (rows, intervals)."""
        relative, baseline = kwargs.pop("mu"), kwargs.pop(BASELINE)
        return {**kwargs, "hazard": relative[:, None] * pt.exp(baseline)}

    def posterior_predictive(
        self, model: bmb.Model, posterior: Any, random_seed: Any = None, **kwargs: Any
    ) -> xr.DataArray:
        """Draw uncensored times: those at which the cumulative hazard reaches an Exp(1) draw."""
        relative = posterior[label(parent(model))].transpose("chain", "draw", ...)
        baseline = posterior[label(constants(model)[BASELINE])].transpose("chain", "draw", ...)
        # The cumulative baseline hazard that each patient has yet to accrue before the event.
        remaining = np.random.default_rng(random_seed).exponential(1 / relative.to_numpy())
        time = np.zeros(relative.shape)
        for interval, width in enumerate(np.diff([0, *self.cuts, np.inf])):
            rate = np.exp(baseline.to_numpy()[..., [interval]])
            time += np.clip(remaining / rate, 0, width)
            remaining -= rate * width
        return relative.copy(data=time)


class PiecewiseModel(bmb.Model):
    """`bambi.Model`, which also takes the piecewise exponential family."""

    family: Any
    formula: Any
    _constant_term_names: tuple[str, ...] = ()  # the terms that are constant in the current data

    def _set_family(self, family: Any, link: Any) -> None:
        """Called by Bambi before it reads the data, so the family has no cuts yet."""
        if isinstance(family, PiecewiseFamily):  # another model's: these data get their own cuts
            family = family.settings
        elif isinstance(family, str) and family == PiecewiseExponential.name:
            family = PiecewiseExponential()
        if not isinstance(family, PiecewiseExponential):
            super()._set_family(family, link)
            return
        if link not in (None, "log", {"mu": "log"}):
            raise ValueError("The piecewise exponential family has the log link. Remove `link`.")
        if self.formula.additionals:
            raise ValueError(
                "The piecewise exponential family takes one formula. Its baseline has one value "
                "for each interval, and cannot depend on predictors."
            )
        self.family = PiecewiseFamily(family, np.zeros(0))
        # Factors get treatment contrasts only beside an intercept, which is taken out afterwards.
        self._original_formula = self.formula
        self.formula = bmb.Formula(f"{self.formula.main} + 1")

    def _build_priors(self) -> None:
        """Bambi calls this once it has the design. Drop the intercept then, and set the cuts."""
        if isinstance(self.family, PiecewiseFamily):
            if parent(self).intercept_term:
                self.formula = self._original_formula
                _drop_intercept(parent(self))
                self.family = _family_with_cuts(self)
            _check_baseline_prior(constants(self)[BASELINE].prior, self.family.labels)
        super()._build_priors()

    def set_priors(
        self, priors: Any = None, common: Any = None, group_specific: Any = None
    ) -> None:
        refuse_intercept_prior(self, priors)
        if isinstance(self.family, PiecewiseFamily) and priors:
            _check_baseline_prior(priors.get(BASELINE), self.family.labels)
        super().set_priors(priors, common, group_specific)

    def __str__(self) -> str:
        text = super().__str__()
        if not isinstance(self.family, PiecewiseFamily):
            return text
        cuts = ", ".join(f"{cut:.4g}" for cut in self.family.cuts) or "none"
        link = "Link: ".rjust(16)
        return text.replace(link, f"{'Cuts: ':>16}{cuts}\n{link}", 1)


class _WithoutIntercept(DistributionalComponent):
    """A component that can predict even if it has no coefficient, which Bambi's cannot."""

    def predict_common(self, posterior: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
        if self.common_terms:
            return super().predict_common(posterior, data, *args, **kwargs)
        offset = np.zeros(len(response(self.spec).data if data is None else data))
        for term in self.offset_terms.values():
            offset += np.ravel(term.data if data is None else term.term.eval_new_data(data))
        no_effect = xr.zeros_like(posterior["chain"] + posterior["draw"], dtype=float)
        return xr.DataArray(offset, dims="__obs__") + no_effect


def _drop_intercept(component: Any) -> None:
    """Remove the intercept from Bambi's terms and from formulae's design matrix, in place."""
    del component.terms["Intercept"]
    common = component.design.common
    del common.terms["Intercept"]
    column = common.slices.pop("Intercept").start
    common.design_matrix = np.delete(common.design_matrix, column, axis=1)
    for name, span in common.slices.items():
        if span.start > column:
            common.slices[name] = slice(span.start - 1, span.stop - 1)
    component.__class__ = _WithoutIntercept


def _family_with_cuts(model: bmb.Model) -> PiecewiseFamily:
    """The family with the cuts, and the default prior on λ, that the current data give."""
    time, status = _times(response(model))
    # The rank of constant terms, such as a single arm's treatment, is checked with the history.
    terms = [
        t for t in parent(model).common_terms.values() if t.name not in model._constant_term_names
    ]
    X = np.column_stack([np.ones(len(time)), *(term.data for term in terms)])
    names = [term.name for term in terms for _ in np.atleast_2d(term.data.T)]
    if np.isfinite(X).all():  # values that are not finite get a clearer error later
        check_full_rank(X, [BASELINE, *names])
    offset = sum((np.ravel(term.data) for term in parent(model).offset_terms.values()), 0 * time)

    settings = model.family.settings
    family = PiecewiseFamily(settings, _cuts(settings, time, status == 0))
    # A left-censored patient had the event too, though at a time that cannot place a cut.
    mean, sd = default_prior(X[None, :, 1:], time[None], status[None] <= 0, offset[None])
    family.set_default_priors({BASELINE: bmb.Prior("Normal", mu=mean.item(), sigma=sd.item())})
    return family


def _times(term: Any) -> tuple[Array, Array]:
    """The current times, and their status: 0 an event, 1 right-censored, −1 left-censored."""
    data = np.asarray(term.data, dtype=float)
    if term.categorical or (data.ndim == 2 and not term.is_censored):
        raise ValueError(
            f"The piecewise exponential family cannot take the response {term.name!r}. Use "
            "Surv(time, event), censored(time, status), or a time that is never censored."
        )
    time, status = data.T if term.is_censored else (data, np.zeros(len(data)))
    check_support(traits_of(PiecewiseExponential), time, term.name, "the current data")
    if not time.any():
        raise ValueError(f"Every time in {term.name!r} is 0 in the current data. Check the column.")
    return time, status


def _cuts(settings: PiecewiseExponential, time: Array, event: Array) -> Array:
    """The user's cuts, merging intervals with no event, or else quantiles of the event times."""
    if settings.cuts is not None:
        return occupied_cuts(time, event, np.array(settings.cuts, dtype=float))
    cuts = default_cuts(time[None], event[None], settings.intervals)[0]
    return cuts[np.isfinite(cuts)]


def refuse_intercept_prior(model: bmb.Model, priors: Any) -> None:
    """Refuse a prior on the intercept that this family lacks. Bambi would silently ignore it."""
    if isinstance(model.family, PiecewiseFamily) and "Intercept" in (priors or {}):
        raise ValueError(
            f"The piecewise exponential family has no intercept. Set priors={{{BASELINE!r}: ...}} "
            "in place of 'Intercept'."
        )


def _check_baseline_prior(prior: Any, labels: list[str]) -> None:
    """Require a `bambi.Prior` whose arguments have one value, or one for each interval."""
    if prior is None:
        return
    if not isinstance(prior, bmb.Prior):
        raise TypeError(f"The prior on {BASELINE!r} must be a bambi.Prior, not {prior!r}.")
    for name, value in prior.args.items():
        if np.ndim(value) == 1 and len(value) not in (1, len(labels)):
            raise ValueError(
                f"The prior on {BASELINE!r} has {len(value)} values of `{name}`, for the "
                f"{len(labels)} intervals {', '.join(labels)}. Give one value, or one for each."
            )


@contextmanager
def labelled_baseline(model: bmb.Model) -> Iterator[None]:
    """While the PyMC model is built, give the baseline's prior a dimension of intervals.

    Bambi makes such a parameter a vector only for the thresholds of an ordinal family.
    """
    if not isinstance(model.family, PiecewiseFamily):
        yield
        return
    prior = constants(model)[BASELINE].prior
    original = prior.dist
    prior.dist = partial(_by_interval, get_distribution_from_prior(prior), model.family.labels)
    try:
        yield
    finally:
        prior.dist = original


def _by_interval(distribution: Any, labels: list[str], name: str, **arguments: Any) -> Any:
    pm.modelcontext(None).add_coord(f"{name}_dim", labels)
    return distribution(name, **arguments, dims=f"{name}_dim")
