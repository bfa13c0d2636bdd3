"""One real analysis, as diagnostics and planning see it: its design, rows, prior and engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.backend.sampling import NutsSampler
from bambi_ppdcpp.borrowing.base import Borrowing, BorrowingContext, Method, Weights
from bambi_ppdcpp.borrowing.gain import Gain
from bambi_ppdcpp.borrowing.influence import largest_shift
from bambi_ppdcpp.congruence.model_data import ModelData
from bambi_ppdcpp.data.frames import Aligned
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.posterior.engine import Posterior, require_reliable
from bambi_ppdcpp.posterior.mixture import Mixture
from bambi_ppdcpp.posterior.model_spec import ModelSpec


@dataclass(frozen=True)
class Analysis:
    design: Design
    aligned: Aligned  # the frames, after any repair
    model_data: ModelData  # the same as arrays, with the model and its initial priors
    method: Method
    borrowing: Borrowing
    weights: Mapping[str, Weights]  # the method's own, or else the equivalent ones
    figures: Mapping[str, float]  # pull, prior_ess, informative_weight and largest_shift
    posterior: Posterior | None  # on arrays, where the model has one
    names: Sequence[str] = ()  # the coefficients and any free shape, under their present aliases

    @classmethod
    def of(
        cls, design: Design, aligned: Aligned, context: BorrowingContext, method: Method
    ) -> "Analysis":
        borrowing = context.run(method)
        gain = Gain(context, borrowing)
        posterior = gain.posterior if context.spec.on_arrays else None
        if posterior is not None and len(borrowing.mixture) > 1:
            require_reliable(posterior)  # NUTS too mixes its fits by these marginal likelihoods
        names = ("pull", "prior_ess", "informative_weight")
        figures = {name: np.ravel(getattr(gain, name))[0].item() for name in names}
        figures["largest_shift"] = largest_shift(context, gain)
        return cls(
            design,
            aligned,
            context.model_data,
            method,
            borrowing,
            gain.weights,
            figures,
            posterior,
        )

    @property
    def spec(self) -> ModelSpec:
        return self.model_data.spec

    @property
    def mixture(self) -> Mixture:
        return self.borrowing.mixture

    @property
    def nuts(self) -> NutsSampler:
        assert isinstance(self.model_data.sampler, NutsSampler)
        return self.model_data.sampler

    @property
    def n_borrowed(self) -> dict[str, float]:
        counts: dict[str, Array] = {
            name: rows.count for name, rows in self.model_data.studies.items()
        }
        return {name: float(np.sum(w.alpha * counts[name])) for name, w in self.weights.items()}


def analysis_of(model: Any, function: str) -> Analysis:
    """The analysis of what a user passed as `model`."""
    if not hasattr(type(model), "analysis"):
        raise TypeError(
            f"`{function}` takes a PowerPriorModel first, not a {type(model).__name__}. Pass "
            "any result of its `fit` as `idata`."
        )
    return model.analysis
