"""NUTS on the model with other weights on its rows: one side alone, or another α."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from arviz_stats.base import array_stats

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.backend.likelihood import Likelihood, check_assumptions
from bambi_ppdcpp.backend.outcome import choose_outcome
from bambi_ppdcpp.backend.patches.model import CurrentModel
from bambi_ppdcpp.backend.potential import (
    add_rows,
    check_names,
    pin_null_space,
    redraw_new_groups,
)
from bambi_ppdcpp.backend.results import DrawEvaluator
from bambi_ppdcpp.backend.versions import Result, get_group, per_row_labels, quiet_pymc
from bambi_ppdcpp.families.distributions import CategoricalOutcome, Outcome, Parameters
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.posterior.model_spec import ModelSpec, WeightedRows


@dataclass
class NutsSampler:
    model: CurrentModel
    spec: ModelSpec
    current: Rows
    studies: Sequence[str]
    progressbar: bool

    def backend(
        self, grid: Grid, *, with_current: bool = True, groups_of: Sequence[Rows] | None = None
    ) -> tuple[Any, Likelihood]:
        """Bambi's PyMC model with one grid's prior, and perhaps without the current rows."""
        check_names(self.model, grid)
        backend = self.model.new_backend()
        check_assumptions(self.model, backend)
        if not with_current:
            backend.model.observed_RVs.clear()
        settings: dict[str, Any] = {"studies": self.studies, "current": self.current}
        settings["groups_of"] = groups_of
        return backend, add_rows(backend.model, self.model, self.spec, grid, **settings)

    def sample(
        self, pymc_model: pm.Model, seed: Any, draws: int = 1000
    ) -> tuple[Result, list[str]]:
        """PyMC's own result, and what went wrong. It is the same on any number of cores."""
        per_row = per_row_labels(self.model)
        names = [v.name for v in (*pymc_model.free_RVs, *pymc_model.deterministics)]
        with quiet_pymc():
            result = pm.sample(
                draws,
                tune=1000,
                chains=2,
                cores=1,
                target_accept=0.9,
                nuts_sampler="pymc",
                var_names=[name for name in names if name not in per_row],
                random_seed=seed,
                progressbar=self.progressbar,
                compute_convergence_checks=False,
                model=pymc_model,
            )
        return result, _complaints(result)

    def reference_fit(
        self, part: WeightedRows, study: Rows, seed: int
    ) -> tuple["NutsFit", list[str]]:
        with quiet_pymc():
            backend, likelihood = self.backend(Grid([part]), with_current=False, groups_of=[study])
            pin_null_space(backend.model, likelihood, part)
        posterior, complaints = self._posterior(backend, seed, 1000)
        if part.historical:
            posterior = redraw_new_groups(backend.model, self.model, posterior, seed)
        evaluator = DrawEvaluator(self.model, self.spec, posterior)
        return NutsFit(evaluator, part.historical), complaints

    def refit(self, grid: Grid, seed: Any, draws: int) -> tuple[xr.Dataset, list[str]]:
        """The posterior for another prior, with effects for all groups whatever their weight."""
        with quiet_pymc():
            backend, _ = self.backend(grid, groups_of=[part.rows for part in grid.parts])
        return self._posterior(backend, seed, draws)

    def _posterior(self, backend: Any, seed: Any, draws: int) -> tuple[xr.Dataset, list[str]]:
        result, complaints = self.sample(backend.model, seed, draws)
        with quiet_pymc():
            result = backend._clean_results(
                result, omit_offsets=True, include_response_params=False
            )
        return require_group(result, "posterior"), complaints


def fit_quietly(model: Any, seed: Any, draws: int = 1000) -> tuple[xr.Dataset, list[str]]:
    """A model's own fit, for a simulated trial: its posterior, and what went wrong."""
    with quiet_pymc():
        result = model.fit(
            draws,
            chains=2,
            cores=1,
            random_seed=np.random.default_rng(seed),
            progressbar=False,
            compute_convergence_checks=False,
        )
    return require_group(result, "posterior"), _complaints(result)


def require_group(result: Result, name: str) -> xr.Dataset:
    found = get_group(result, name)
    if found is None:
        raise ValueError(f"The result has no {name!r} group. Pass what `fit` returned.")
    return found


def _complaints(result: Result) -> list[str]:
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


@dataclass
class NutsFit:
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
        with quiet_pymc():
            arguments = self.evaluator.likelihood.arguments(rows, self.historical)
            outputs = [v if v.ndim else pt.repeat(v, len(rows)) for v in arguments.values()]
            # These few operations run sooner in NumPy than they would compile.
            function = self.evaluator.compile(outputs, mode="FAST_COMPILE")
        return lambda index: {n: v[None] for n, v in zip(arguments, function(index), strict=True)}
