"""Bambi's model of the current data, mended where it fails on data that trials often have."""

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
    remove_padding,
    set_pooled_priors,
    single_arm_terms,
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


class _Pickler(cloudpickle.Pickler):
    """A model's parts point back at it. Those references are written as a mark."""

    def __init__(self, buffer: io.BytesIO, model: bmb.Model):
        super().__init__(buffer)
        self.model = model

    def persistent_id(self, value: Any) -> str | None:
        return "model" if value is self.model else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, buffer: io.BytesIO, model: bmb.Model):
        super().__init__(buffer)
        self.model = model

    def persistent_load(self, mark: Any) -> bmb.Model:
        return self.model


class CurrentModel(PredictingModel, CopyableModel, PiecewiseModel):
    """Wherever `bambi.Model` gives a valid model, this is the same one."""

    family: Any
    scaler: Any

    def __init__(
        self, formula: Any, padding: ConstantTerms, namespace: Mapping[str, Any], **kwargs: Any
    ):
        self._padding = padding if padding.constant else None
        formula = bmb.Formula(*formula_texts(formula))
        # Bambi reads a formula's names from its caller's frame. This one holds only the user's.
        start = partial(super().__init__, formula, padding.padded, **kwargs)
        scope = {**namespace, "__builtins__": {}, "__start__": start}
        with np.errstate(all="ignore"):  # what is not finite gets a proper error afterwards
            eval("__start__()", scope)
            self._rescale_truncated()
        del scope["__start__"]
        refuse_intercept_prior(self, kwargs.get("priors"))
        self._mend_family()
        outcome = response(self)
        if outcome.is_censored and "/" in outcome.name:  # PyMC and netCDF allow it in no name
            outcome.alias = outcome.name.replace("/", "÷")

    def _build_priors(self) -> None:
        if self._padding is not None:  # the first call, which ends Bambi's constructor
            remove_padding(self, self._padding)
            self._single_arm = single_arm_terms(self, self._padding)
            if self.auto_scale:
                set_pooled_priors(self, self._padding)
            self._padding = None
        if self.auto_scale:
            for term in parent(self).common_terms.values():
                term.prior = spline_prior(self, term) if term.prior is None else term.prior
        super()._build_priors()
        if self.auto_scale:
            scale_thresholds(self)
            centre_intercept(self)

    def _rescale_truncated(self) -> None:
        """Bambi scales priors on the outcome and its bounds together: NaN if one is infinite."""
        if self.auto_scale and not np.isfinite(self.scaler.response_std):
            outcome = response(self).data.reshape(len(self.data), -1)[:, 0]
            self.scaler = PriorScaler(self)
            self.scaler.response_mean, self.scaler.response_std = outcome.mean(), outcome.std()
            self.scaler.scale()
            centre_intercept(self)

    def _mend_family(self) -> None:
        likelihood = self.family.likelihood
        if likelihood.name == "Wald" and likelihood.dist is None:
            self.family = copy.copy(self.family)
            self.family.likelihood = bmb.Likelihood("Wald", parent=likelihood.parent, dist=Wald)
        mend: Callable[..., dict[str, Any]]
        if isinstance(self.family, BinomialBaseFamily) and len(self.data) == 1:
            mend = _keep_single_row
        elif response(self).is_weighted and self.family.name in ("gamma", "hurdle_gamma"):
            mend = _as_shape_and_rate
        else:
            return
        self.family = copy.copy(self.family)
        self.family.transform_backend_kwargs = partial(mend, self.family.transform_backend_kwargs)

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
    """Bambi squeezes the row axis out of a one-row binomial response."""
    kwargs = transform({**kwargs, "observed": np.atleast_2d(kwargs["observed"])})
    return {**kwargs, **{name: np.atleast_1d(kwargs[name]) for name in ("observed", "n")}}


def _as_shape_and_rate(transform: Callable[..., Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """`weighted()` passes parameters by position, so a mean and SD would be read as these."""
    kwargs = transform(kwargs)
    mu, sigma = kwargs.pop("mu"), kwargs.pop("sigma")
    return {**kwargs, "alpha": (mu / sigma) ** 2, "beta": mu / sigma**2}
