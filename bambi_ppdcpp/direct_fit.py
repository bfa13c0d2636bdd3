"""Fits without MCMC: `inference_method="direct"` and `"exact"`.

The `posterior` package gives independent draws as arrays. This file checks the user's arguments and
the importance-sampling diagnostic, and labels the draws as Bambi would. It also draws from the
power prior itself, for `prior_predictive`.
"""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, cast

import numpy as np
import xarray as xr

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.backend import results, workflows
from bambi_ppdcpp.backend.workflows import with_centred_intercepts
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.messages import check_integer
from bambi_ppdcpp.posterior.engine import (
    IndependentDraws,
    Posterior,
    choose_engine,
    draw_independently,
    require_arrays,
    require_reliable,
)
from bambi_ppdcpp.posterior.mixture_posterior import UNRELIABLE

# MCMC settings that are accepted and ignored, so that one call of `fit` suits any inference method.
SAMPLER_SETTINGS = {"progressbar", "target_accept", "nuts_sampler_kwargs", "nuts", "idata_kwargs"}
SAMPLER_SETTINGS |= {"compute_convergence_checks"}
USE_NUTS = "Leave `inference_method` at its default, which is NUTS."


def fit_on_arrays(
    analysis: Analysis, method: str, arguments: Mapping[str, Any]
) -> dict[str, xr.Dataset]:
    """The `posterior` and `observed_data` groups of a "direct" or "exact" fit.

    `arguments` are those that the user gave, under their names in `bambi.Model.fit`.
    """
    spec = analysis.spec
    if method == "exact" and not (spec.exact and analysis.mixture[0].plain):
        raise ValueError(
            "inference_method='exact' needs priors='reference' and a Gaussian linear model: "
            "the identity link, a plain response, a constant sigma, only common effects, no drift "
            "and no potentials. Otherwise use 'direct', or leave `inference_method` at its default."
        )
    require_arrays(spec, "inference_method='direct'", USE_NUTS)
    if unknown := set(arguments.get("kwargs", {})) - SAMPLER_SETTINGS:
        raise TypeError(f"inference_method={method!r} does not take {sorted(unknown)}.")
    chains, draws = arguments.get("chains") or 4, arguments.get("draws", 1000)
    check_integer("chains", chains, 1)
    check_integer("draws", draws, 1)
    seed, posterior = arguments.get("random_seed"), analysis.posterior
    assert posterior is not None
    # If importance sampling alone failed, the larger sample below gets its own diagnostic.
    failures = [reason for reason, failed in posterior.failures.items() if failed.any()]
    if failures != [UNRELIABLE]:
        require_reliable(posterior)
    sample = draw_independently(posterior, np.random.default_rng(seed), chains * draws)
    if not sample.reliable:
        raise ValueError(
            f"inference_method='direct' failed its importance diagnostic: the effective sample is "
            f"{sample.efficiency:.0%} of the proposals, and the Pareto shape is "
            f"{sample.pareto_k:.2f}. {USE_NUTS} More informative priors may also help."
        )
    attrs: dict[str, Any] = {"inference_method": method}
    if method == "direct":
        attrs |= {"importance_efficiency": sample.efficiency, "pareto_k": sample.pareto_k}
    return {
        "posterior": _labelled(analysis, sample, chains).assign_attrs(attrs),
        "observed_data": results.observed_group(
            analysis.nuts.model, spec, analysis.model_data.current
        ),
    }


def seed_attrs(seed: Any) -> dict[str, str]:
    """An integer seed as an attribute of a result. It is text, as netCDF holds only 64 bits."""
    return {"random_seed": str(seed)} if isinstance(seed, Integral) else {}


def draw_power_prior(analysis: Analysis, draws: int, rng: np.random.Generator) -> xr.Dataset:
    """One chain of draws of PyMC's free variables, given the weighted history alone."""
    nuts, grid = analysis.nuts, analysis.mixture[0]
    workflows.check_drawable(nuts, grid)

    def from_arrays(prior: Posterior) -> xr.Dataset:
        require_reliable(prior, "the power prior")
        labelled = _labelled(analysis, draw_independently(prior, rng, draws), 1)
        return with_centred_intercepts(nuts.model, labelled)

    def by_nuts() -> xr.Dataset:
        return workflows.sample_power_prior(nuts, grid, draws, rng)

    return choose_engine(
        analysis.spec,
        lambda: cast(Posterior, BorrowingContext(analysis.model_data).prior(analysis.mixture)),
        from_arrays,
        by_nuts if len(analysis.mixture) == 1 else None,
    )


def _labelled(analysis: Analysis, sample: IndependentDraws, chains: int) -> xr.Dataset:
    """Independent draws as a `posterior` group, with Bambi's names and split into `chains`."""
    model, studies = analysis.nuts.model, list(analysis.model_data.studies)
    return results.posterior_group(
        model, analysis.spec, analysis.mixture[0], studies, sample, chains
    )
