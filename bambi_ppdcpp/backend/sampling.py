"""The NUTS runs that the package makes for itself, apart from the user's `fit`.

They are needed where the array code in `posterior` cannot fit the model: the posterior given one
data set alone, from which p_CM is simulated; the posterior under other weights, for a sensitivity
analysis; and draws from the power prior. Each run returns a list of warnings about its convergence,
which is empty if all is well. A warning is the end of a sentence, whose subject the caller
supplies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from arviz_stats.base import array_stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.likelihood import Likelihood, check_assumptions
from bambi_ppdcpp.backend.mass_matrix import with_dense_block
from bambi_ppdcpp.backend.outcome import choose_outcome
from bambi_ppdcpp.backend.potential import (
    POTENTIAL,
    add_history,
    check_names,
    pin_null_space,
    redraw_new_groups,
)
from bambi_ppdcpp.backend.results import DrawEvaluator
from bambi_ppdcpp.backend.shared_prior import parameter_draws, shared_term
from bambi_ppdcpp.backend.versions import Result, get_group, per_row_labels, quiet_pymc, regressions
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Outcome, Parameters
from bambi_ppdcpp.posterior.mixture import Grid, Mixture
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows
from bambi_ppdcpp.sharing.prior import Table
from bambi_ppdcpp.sharing.problem import shared_problem
from bambi_ppdcpp.sharing.quantity import Quantity
from bambi_ppdcpp.sharing.results import SharedPrior


@dataclass
class NutsSampler:
    """Builds and samples the PyMC model with any weights on the rows."""

    model: Any  # a `TwoSourceModel`
    spec: ModelSpec
    current: Rows
    studies: Sequence[str]  # their names
    progressbar: bool

    def backend(
        self, grid: Grid, *, with_current: bool = True, groups_of: Sequence[Rows] | None = None
    ) -> tuple[Any, Likelihood]:
        """A new Bambi back end whose prior includes the grid's rows, and its `Likelihood`.

        With `with_current=False` the current rows are left out, so that sampling it gives the
        prior.
        """
        check_names(self.model, grid)
        backend = self.model.new_backend()
        check_assumptions(self.model, backend)
        if not with_current:
            backend.model.observed_RVs.clear()
        likelihood = add_history(
            backend.model,
            self.model,
            self.spec,
            grid,
            studies=self.studies,
            current=self.current,
            groups_of=groups_of,
        )
        return backend, likelihood

    def shared_prior(self, mixture: Mixture) -> SharedPrior:
        return SharedPrior.of(shared_problem(self.model.model_data), mixture)

    def backend_for(self, mixture: Mixture) -> Any:
        """The back end for one part of a prior: the informative one, or the vague ones together."""
        if self.spec.share is None:
            return (
                self.backend(mixture[0])[0] if mixture[0].informative else self.model.new_backend()
            )
        if mixture[0].hyperparameter is not None:
            check_names(self.model, mixture[0])
        prior = self.shared_prior(
            tuple(replace(g, log_share=_finite(g.log_share)) for g in mixture)
        )
        return self._with_shared_prior(self.backend(Grid([])), prior.problem.quantity, prior.table)

    def _with_shared_prior(
        self,
        built: tuple[Any, Likelihood],
        quantity: Quantity,
        prior: Table | None,
        name: str = POTENTIAL,
    ) -> Any:
        backend, likelihood = built
        with backend.model:
            pm.Potential(name, shared_term(likelihood, quantity, prior))
        return backend

    def study_draws(self, part: WeightedRows, quantity: Quantity) -> tuple[Array, list[str]]:
        """Draws, (draws, parameters), given one study and a flat prior on the shared quantity."""
        with quiet_pymc():
            built = self.backend(Grid([part]), with_current=False)
            backend = self._with_shared_prior(built, quantity, None, "flat_prior")
            pin_null_space(backend.model, built[1], part)
        posterior, problems = self._posterior(backend, 0, 2000)
        return parameter_draws(self.model, self.spec, posterior), problems

    def current_draws(self, quantity: Quantity, prior: Table) -> tuple[Array, list[str]]:
        """The same given the current data, and this prior on the shared quantity."""
        with quiet_pymc():
            backend = self._with_shared_prior(self.backend(Grid([])), quantity, prior)
        posterior, problems = self._posterior(backend, 0, 3000)
        return parameter_draws(self.model, self.spec, posterior), problems

    def sample(
        self, pymc_model: pm.Model, seed: Any, draws: int = 1000
    ) -> tuple[Result, list[str]]:
        """PyMC's raw result for two chains, and any convergence warnings.

        The chains run one after the other, so the draws are the same on any number of cores.
        """
        per_row = per_row_labels(self.model)
        names = [v.name for v in (*pymc_model.free_RVs, *pymc_model.deterministics)]
        settings: dict[str, Any] = {"tune": 1000, "chains": 2, "target_accept": 0.9}
        with quiet_pymc():
            # One data set alone may leave a ridge. A discrete parameter needs PyMC's own choice.
            if not (pymc_model.observed_RVs or pymc_model.discrete_value_vars):
                settings = with_dense_block(pymc_model, seed, **settings)
            result = pm.sample(
                draws,
                **settings,
                cores=1,
                nuts_sampler="pymc",
                var_names=[name for name in names if name not in per_row],
                random_seed=seed,
                progressbar=self.progressbar,
                compute_convergence_checks=False,
                model=pymc_model,
            )
        return result, _convergence_warnings(result)

    def reference_fit(
        self, part: WeightedRows, study: Rows, seed: int
    ) -> tuple["NutsFit", list[str]]:
        """The posterior given `part` alone, with effects for the groups of `study`; and warnings.

        This is the fit from which p_CM predicts the other data set.
        """
        with quiet_pymc():
            backend, likelihood = self.backend(Grid([part]), with_current=False, groups_of=[study])
            pin_null_space(backend.model, likelihood, part)
        posterior, problems = self._posterior(backend, seed, 1000)
        # The two sides of a comparison share a seed, but their groups' effects must be independent.
        rng = np.random.default_rng([seed, part.historical])
        posterior = redraw_new_groups(backend.model, self.model, posterior, rng)
        evaluator = DrawEvaluator(self.model, self.spec, posterior)
        return NutsFit(evaluator, part.historical), problems

    def with_one_new_group(self, rows: Rows) -> Rows:
        """Historical rows, with the groups that only the history has relabelled as one of them.

        In a `reference_fit` the effect of each is a draw from one population. The relabelling thus
        changes no row's predictive distribution, and rows with equal covariates become equal.
        """
        for component in regressions(self.model).values():
            for term in component.group_specific_terms.values():
                index = rows.extra[f"group {term.name}"]
                if len(new := index[index >= len(term.groups)]):
                    rows = rows.with_extra(**{f"group {term.name}": np.minimum(index, new.min())})
        return rows

    def refit(self, grid: Grid, seed: Any, draws: int) -> tuple[xr.Dataset, list[str]]:
        """The posterior for another prior, with effects for all groups whatever their weight."""
        with quiet_pymc():
            if self.spec.share is None:
                backend, _ = self.backend(grid, groups_of=[part.rows for part in grid.parts])
            else:
                backend = self.backend_for((grid,))
        return self._posterior(backend, seed, draws)

    def _posterior(self, backend: Any, seed: Any, draws: int) -> tuple[xr.Dataset, list[str]]:
        """Sample, and put the draws in Bambi's form: the intercept uncentred, and no offsets."""
        result, problems = self.sample(backend.model, seed, draws)
        with quiet_pymc():
            result = backend._clean_results(
                result, omit_offsets=True, include_response_params=False
            )
        return require_group(result, "posterior"), problems


@dataclass
class NutsFit:
    """NUTS draws given one data set, which can predict at any rows, as `congruence` needs."""

    evaluator: DrawEvaluator
    historical: bool
    estimator: str = "nuts"

    @property
    def weights(self) -> Array:
        return np.full((1, self.evaluator.count), 1 / self.evaluator.count)

    def outcome(self, seed: int) -> Outcome | CategoricalOutcome:
        return choose_outcome(self.evaluator.likelihood.model, seed)

    def equally_weighted(self) -> "NutsFit":
        return self

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        """A function from indexes of draws to the outcome's parameters, (1, draws, rows, ...)."""
        with quiet_pymc():
            arguments = self.evaluator.likelihood.arguments(rows, self.historical)
            outputs = [v if v.ndim else pt.repeat(v, len(rows)) for v in arguments.values()]
            function = self.evaluator.vectorise(outputs)

        def parameters(index: Array) -> Parameters:
            values = function(index)
            return {name: value[None] for name, value in zip(arguments, values, strict=True)}

        return parameters


def _finite(log_share: Array) -> Array:
    """A part with no prior weight must still have a density to be sampled."""
    return np.maximum(log_share, -50)


def fit_quietly(model: Any, seed: Any, draws: int = 1000) -> tuple[xr.Dataset, list[str]]:
    """Run a model's `fit` silently, for a simulated trial: the posterior, and any warnings."""
    with quiet_pymc():
        result = model.fit(
            draws,
            chains=2,
            cores=1,
            random_seed=np.random.default_rng(seed),
            progressbar=False,
            compute_convergence_checks=False,
        )
    return require_group(result, "posterior"), _convergence_warnings(result)


def require_group(result: Result, name: str) -> xr.Dataset:
    group = get_group(result, name)
    if group is None:
        raise ValueError(f"The result has no {name!r} group. Pass what `fit` returned.")
    return group


def _convergence_warnings(result: Result) -> list[str]:
    """A warning if over 2% of the draws diverged, or if any R-hat is above 1.05."""
    diverged = float(require_group(result, "sample_stats")["diverging"].mean())
    with np.errstate(all="ignore"):
        r_hat = max(
            np.max(array_stats.rhat(values.to_numpy(), chain_axis=0, draw_axis=1))
            for values in require_group(result, "posterior").data_vars.values()
        )
    if diverged <= 0.02 and r_hat <= 1.05:
        return []
    return [
        f"did not sample well ({diverged:.0%} divergences, R-hat up to {r_hat:.2f}), so what rests "
        "on it is uncertain. More informative priors usually help."
    ]
