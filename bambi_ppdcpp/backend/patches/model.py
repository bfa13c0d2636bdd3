"""`CurrentModel`: Bambi's model of the current data, with every correction in this package.

Besides applying the neighbouring modules, it corrects these faults. Bambi 0.17 and 0.21 both have
all of them.

- A model cannot be pickled or deep-copied, because its formula holds the caller's namespace
  (`CopyableModel`, and the scope in `CurrentModel.__init__`).
- The default priors for a truncated response are scaled on the outcome and its bounds together, and
  are NaN if a bound is infinite (`_rescale_truncated`).
- A binomial model of one row fails to build (`_keep_single_row`).
- A `weighted()` gamma response silently gets the wrong likelihood (`_as_shape_and_rate`).
- A response such as `censored(days / 7, status)` fails to build, because PyMC allows no "/" in a
  name (`CurrentModel.__init__`).
"""

import copy
import io
import pickle
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import bambi as bmb
import cloudpickle
import numpy as np
from bambi.families.univariate import BinomialBaseFamily
from bambi.priors import PriorScaler

from bambi_ppdcpp.backend.patches.constant_terms import (
    constant_term_names,
    remove_padding,
    set_pooled_priors,
)
from bambi_ppdcpp.backend.patches.default_priors import (
    centre_intercept,
    scale_thresholds,
    spline_prior,
)
from bambi_ppdcpp.backend.patches.laplace import Backend
from bambi_ppdcpp.backend.patches.prediction import PredictingModel
from bambi_ppdcpp.backend.patches.wald import Wald
from bambi_ppdcpp.backend.piecewise import PiecewiseModel, labelled_baseline, refuse_intercept_prior
from bambi_ppdcpp.backend.versions import parent, response
from bambi_ppdcpp.design.constant_terms import ConstantTerms
from bambi_ppdcpp.design.functions import formula_texts


class CopyableModel(bmb.Model):
    """`copy.copy`, `copy.deepcopy` and `pickle` each give an independent model.

    PyMC's model is left out and built again, since a custom distribution's log-density is
    registered in the process that made it and does not travel with it.
    """

    backend: Any
    built: bool

    def __getstate__(self) -> tuple[bytes, bool, bool]:
        buffer = io.BytesIO()
        _Pickler(buffer, self).dump({**vars(self), "backend": None, "built": False})
        return buffer.getvalue(), self.built, bool(self.backend and self.backend.fit)

    def __setstate__(self, state: tuple[bytes, bool, bool]) -> None:
        attributes, built, fitted = state
        self.__dict__.update(_Unpickler(io.BytesIO(attributes), self).load())
        if built:
            self.build()
            self.backend.fit = fitted


class CurrentModel(PredictingModel, CopyableModel, PiecewiseModel):
    """A corrected `bambi.Model`. Wherever that gives a valid model, this is the same one.

    `constant_terms` holds the data, and `namespace` the Python names that the formula uses.
    """

    family: Any
    scaler: Any

    def __init__(
        self,
        formula: Any,
        constant_terms: ConstantTerms,
        namespace: Mapping[str, Any],
        **kwargs: Any,
    ):
        self._pending_constant_terms = constant_terms if constant_terms.constant else None
        formula = bmb.Formula(*formula_texts(formula))
        # Bambi looks up a formula's names in the frame that calls it, and keeps that frame's
        # variables. So call it, through `eval`, from a frame that holds only the user's names.
        start = partial(super().__init__, formula, constant_terms.padded, **kwargs)
        scope = {**namespace, "__builtins__": {}, "__start__": start}
        with np.errstate(all="ignore"):  # values that are not finite get a clearer error later
            eval("__start__()", scope)
            self._rescale_truncated()
        del scope["__start__"]
        refuse_intercept_prior(self, kwargs.get("priors"))
        self._correct_family()
        outcome = response(self)
        if outcome.is_censored and "/" in outcome.name:  # PyMC and netCDF allow it in no name
            outcome.alias = outcome.name.replace("/", "÷")

    def _build_priors(self) -> None:
        """Called by Bambi at the end of its constructor, and again whenever priors are set."""
        if (constant_terms := self._pending_constant_terms) is not None:  # the first call only
            remove_padding(self, constant_terms)
            self._constant_term_names = constant_term_names(self, constant_terms)
            if self.auto_scale:
                set_pooled_priors(self, constant_terms)
            self._pending_constant_terms = None
        if self.auto_scale:
            for term in parent(self).common_terms.values():
                if term.prior is None:
                    term.prior = spline_prior(self, term)
        super()._build_priors()
        if self.auto_scale:
            scale_thresholds(self)
            centre_intercept(self)

    def _rescale_truncated(self) -> None:
        """If an infinite bound made the default priors NaN, scale them on the outcome alone."""
        if self.auto_scale and not np.isfinite(self.scaler.response_std):
            outcome = response(self).data.reshape(len(self.data), -1)[:, 0]
            self.scaler = PriorScaler(self)
            self.scaler.response_mean, self.scaler.response_std = outcome.mean(), outcome.std()
            self.scaler.scale()
            centre_intercept(self)

    def _correct_family(self) -> None:
        """Where the family has a fault, use a corrected copy, and leave the user's unchanged."""
        likelihood = self.family.likelihood
        if likelihood.name == "Wald" and likelihood.dist is None:
            self.family = copy.copy(self.family)
            self.family.likelihood = bmb.Likelihood("Wald", parent=likelihood.parent, dist=Wald)
        correction: Callable[..., dict[str, Any]]
        if isinstance(self.family, BinomialBaseFamily) and len(self.data) == 1:
            correction = _keep_single_row
        elif response(self).is_weighted and self.family.name in ("gamma", "hurdle_gamma"):
            correction = _as_shape_and_rate
        else:
            return
        self.family = copy.copy(self.family)
        self.family.transform_backend_kwargs = partial(
            correction, self.family.transform_backend_kwargs
        )

    def _check_built(self) -> None:
        # An exact fit does not build the PyMC model, but `graph` and the like should still work.
        if not self.built:
            self.build()

    def new_backend(self) -> bmb.PyMCModel:
        """A fresh PyMC model of the current data alone."""
        backend = Backend()
        with labelled_baseline(self):
            backend.build(self)
        return backend


def _keep_single_row(transform: Callable[..., Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Restore the axis of rows, which Bambi squeezes out of a binomial response of one row."""
    kwargs = transform({**kwargs, "observed": np.atleast_2d(kwargs["observed"])})
    return {**kwargs, **{name: np.atleast_1d(kwargs[name]) for name in ("observed", "n")}}


def _as_shape_and_rate(transform: Callable[..., Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Convert a gamma's mean and SD to its shape and rate.

    Bambi's `weighted()` passes the parameters by position, so PyMC would take the mean and SD for
    the shape and rate.
    """
    kwargs = transform(kwargs)
    mu, sigma = kwargs.pop("mu"), kwargs.pop("sigma")
    return {**kwargs, "alpha": (mu / sigma) ** 2, "beta": mu / sigma**2}


class _Pickler(cloudpickle.Pickler):
    """Writes each reference from a model's terms back to the model as a placeholder."""

    def __init__(self, buffer: io.BytesIO, model: bmb.Model):
        super().__init__(buffer)
        self.model = model

    def persistent_id(self, value: Any) -> str | None:
        return "model" if value is self.model else None


class _Unpickler(pickle.Unpickler):
    """Replaces each such placeholder by the model that is being restored."""

    def __init__(self, buffer: io.BytesIO, model: bmb.Model):
        super().__init__(buffer)
        self.model = model

    def persistent_load(self, placeholder: Any) -> bmb.Model:
        return self.model
