"""One real analysis: the model, its data, and the prior that the borrowing method chose.

`PowerPriorModel` builds an `Analysis` whenever its weights are computed. Diagnostics, plots,
planning and the report read this object, and never the model's private attributes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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
from bambi_ppdcpp.sharing.problem import SharedProblem, shared_problem


@dataclass(frozen=True)
class Analysis:
    """Everything that is known about an analysis before any draws are taken."""

    design: Design  # how a data frame is coded as design matrices
    aligned: Aligned  # the data frames, after any repair
    model_data: ModelData  # the same data as arrays, with the model and its initial priors
    method: Method
    borrowing: Borrowing  # the prior that the method chose
    weights: Mapping[str, Weights]  # by study: the method's α, or else the equivalent weights
    figures: Mapping[str, float]  # pull, prior_ess, informative_weight and largest_shift
    posterior: Posterior | None  # None where each prior would take a NUTS fit
    names: Sequence[str] = ()  # of the coefficients and any estimated shape, with their aliases

    @classmethod
    def of(
        cls, design: Design, aligned: Aligned, context: BorrowingContext, method: Method
    ) -> "Analysis":
        """Apply `method` to the data in `context`, and measure what borrowing did."""
        borrowing = context.run(method)
        gain = Gain(context, borrowing)
        posterior = gain.posterior if context.spec.has_summaries else None
        if posterior is not None and len(borrowing.mixture) > 1:
            # A robust mixture is weighted by these marginal likelihoods, even if NUTS fits it.
            require_reliable(posterior)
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
    def shared(self) -> SharedProblem | None:
        """The studies' likelihoods in the shared quantity, unless every parameter is shared."""
        return shared_problem(self.model_data) if self.spec.share else None

    @property
    def nuts(self) -> NutsSampler:
        assert isinstance(self.model_data.sampler, NutsSampler)
        return self.model_data.sampler

    @property
    def n_borrowed(self) -> dict[str, float]:
        """The number of observations borrowed from each study."""
        studies = self.model_data.studies
        return {
            name: float(np.sum(weights.alpha * studies[name].count))
            for name, weights in self.weights.items()
        }


def analysis_of(model: Any, function: str) -> Analysis:
    """The analysis of the `model` that a user passed to the public function called `function`."""
    if not hasattr(type(model), "analysis"):
        raise TypeError(
            f"`{function}` takes a PowerPriorModel first, not a {type(model).__name__}. Pass "
            "any result of its `fit` as `idata`."
        )
    return model.analysis
