"""The posterior of one side of a comparison: on arrays where that is sound, else by NUTS."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows
from bambi_ppdcpp.congruence.comparison import Comparison
from bambi_ppdcpp.congruence.outcomes import Binary, Finite, Outcome, Parameters, Poisson
from bambi_ppdcpp.posterior.glm import GlmPosterior, fit_glm
from bambi_ppdcpp.posterior.importance import resample
from bambi_ppdcpp.posterior.links import LINKS
from bambi_ppdcpp.posterior.weighted import IMPROPER_GLM, UNRELIABLE, Part, Spec, glm_target

DRAWS = 2048


class Fit(Protocol):
    """Weighted posterior draws that can predict at any rows."""

    estimator: str

    @property
    def weights(self) -> Array: ...

    def outcome(self, seed: int) -> Outcome | Finite: ...

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        """A function from indexes of draws to the outcome's parameters at `rows`."""
        ...

    def equally_weighted(self) -> "Fit": ...


class Sampler(Protocol):
    """The back end, as far as congruence needs it."""

    progressbar: bool

    def reference_fit(self, part: Part, study: Rows, seed: int) -> tuple[Fit, list[str]]:
        """NUTS on `part` alone, with effects for the groups of `study`; and any complaints."""
        ...


@dataclass
class GlmFit:
    spec: Spec
    draws: Array
    weights: Array
    estimator: str = "importance"

    def outcome(self, seed: int) -> Outcome | Finite:
        return Binary() if self.spec.kind == "binomial" else Poisson()

    def at(self, rows: Rows) -> Callable[[Array], Parameters]:
        mean = LINKS[str(self.spec.kind), self.spec.link].mean
        name = "p" if self.spec.kind == "binomial" else "mu"
        return lambda index: {name: mean(self.draws[:, index] @ rows.X.mT + rows.offset[:, None])}

    def equally_weighted(self) -> "GlmFit":
        draws = np.take_along_axis(self.draws, resample(self.weights)[..., None], axis=1)
        return GlmFit(self.spec, draws, np.full_like(self.weights, 1 / self.weights.shape[-1]))


def fast_fit(comparison: Comparison, historical: bool, seed: int) -> GlmPosterior:
    def fit() -> GlmPosterior:
        target = glm_target(comparison.spec, [comparison.side(historical)])
        return fit_glm(replace(target, progressbar=comparison.progressbar), seed, DRAWS)

    return comparison.memo(("fast fit", historical, seed), fit)


def fit_side(comparison: Comparison, historical: bool, seed: int) -> Fit:
    """The posterior of one side alone, under the model's initial priors."""
    spec, sampler = comparison.spec, comparison.analysis.sampler
    name = comparison.label if historical else "the comparable current data"

    def fit() -> Fit:
        if spec.kind != "gaussian" and spec.on_arrays:
            fast = fast_fit(comparison, historical, seed)
            comparison.require(~fast.improper, f"In {name}, {IMPROPER_GLM}")
            if sampler is None or fast.reliable.all():
                comparison.require(fast.reliable, f"In {name}, {UNRELIABLE}")
                return GlmFit(spec, fast.values, fast.weights)
        assert sampler is not None
        part = comparison.side(historical)
        sampled, complaints = sampler.reference_fit(part, comparison.historical, seed)
        comparison.notes += [f"The fit to {name} {text}" for text in complaints]
        return sampled

    return comparison.memo(("fit", historical, seed), fit)
