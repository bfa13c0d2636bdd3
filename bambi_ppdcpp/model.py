"""The power prior model. It wires the steps together, and holds no statistics."""

import inspect
import logging
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Literal

import bambi as bmb
import numpy as np
import pandas as pd
import xarray as xr

from bambi_ppdcpp.analysis import Analysis
from bambi_ppdcpp.backend import workflows
from bambi_ppdcpp.backend.read_priors import parameter_names
from bambi_ppdcpp.backend.reference_prior import drawable_priors, set_reference_priors
from bambi_ppdcpp.backend.results import mix_in
from bambi_ppdcpp.backend.two_source_model import TwoSourceModel, is_reference, with_known_sigma
from bambi_ppdcpp.backend.versions import Result, get_group, make_result, set_group
from bambi_ppdcpp.borrowing.base import BorrowingContext
from bambi_ppdcpp.borrowing.resolve import resolve
from bambi_ppdcpp.diagnostics.fingerprint import LIKELIHOOD
from bambi_ppdcpp.diagnostics.group import borrowing_group, check_fit
from bambi_ppdcpp.diagnostics.summary import describe_borrowing
from bambi_ppdcpp.diagnostics.warnings import data_warnings, study_warnings
from bambi_ppdcpp.direct_fit import draw_power_prior, fit_on_arrays, seed_attrs
from bambi_ppdcpp.messages import check_choice, warn
from bambi_ppdcpp.posterior.engine import check_proper
from bambi_ppdcpp.settings import Settings

_log = logging.getLogger("bambi")
_BAMBI_FIT = inspect.signature(bmb.Model.fit)


class PowerPriorModel(TwoSourceModel):
    """A Bambi model that borrows historical data through a power prior.

    Each historical row's log-likelihood is multiplied by a weight α between 0 and 1. The
    current data alone define the model (its coding, centring and default priors), so with
    α = 0 it is `bambi.Model(formula, current)`.

    Parameters
    ----------
    formula : str or bambi.Formula
        Any Bambi formula without HSGP terms.
    current : pandas.DataFrame
        The study being analysed.
    historical : pandas.DataFrame, or a list or mapping of them
        The older studies. They may hold controls only.
    borrow : str, float, array, mapping or rule
        How α is chosen: "ppdcpp" (one α for each study), "ppdcpp-pw" (one for each row), the
        paper's "ppdcpp-{thm,sim,pw}-{lik,obs}", "none", "pool", a number, one number per row (a
        Series aligns by index), a rule such as `PPDCPP`, or a mapping from study to any of these.
        `MetaAnalytic`, `Commensurate`, `Robust` and `SAM` take the whole history together.
    max_borrowed : float or "current", optional
        Scale all weights down so that at most this many observations are borrowed. "current"
        is the number of comparable current ones.
    case_weights : Propensity, str, float, array or mapping, optional
        How well each historical row stands for the current population: a `Propensity`, a
        column's name, numbers as `borrow` takes them, or a mapping from studies to any of these.
        They multiply α and may exceed 1, and every rule sees the weighted history.
    known_sigma : float or (float, float), optional
        The residual SD of a Gaussian model, or the pair (current, historical).
    progressbar : bool
        Show progress when finding α takes long.
    **bambi_kwargs
        Passed to `bambi.Model`. `priors="reference"` gives flat priors on common effects, and
        1/σ² on σ².

    Warns
    -----
    BorrowingWarning
        If the data were repaired, or the amount borrowed needs a second look.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets
    >>> current, historical = datasets.vaccine_trial()  # simulated
    >>> model = PowerPriorModel("y ~ sex + age + vaccine", current, historical, priors="reference")
    >>> idata = model.fit(inference_method="exact", random_seed=1)
    >>> idata["borrowing"]["alpha"].shape
    (80,)
    """

    def __init__(
        self,
        formula: str | bmb.Formula,
        current: pd.DataFrame,
        historical: pd.DataFrame | Sequence[pd.DataFrame] | Mapping[Any, pd.DataFrame],
        borrow: Any = "ppdcpp",
        *,
        max_borrowed: float | Literal["current"] | None = None,
        case_weights: Any = None,
        known_sigma: float | tuple[float, float] | None = None,
        progressbar: bool = True,
        **bambi_kwargs: Any,
    ):
        settings = Settings(
            formula, max_borrowed, case_weights, known_sigma, progressbar, bambi_kwargs
        )
        super().__init__(settings, current, historical)
        self._method = resolve(borrow, self._aligned.studies)
        self._notes = self._weighting.with_notes(data_warnings(self._usage, self._aligned))
        if self._aligned.repairs:
            warn("The data were repaired:\n- " + "\n- ".join(self._aligned.repairs))
        for note in dict.fromkeys(note for notes in self._notes.values() for note in notes):
            warn(note)
        self._weigh()

    def _weigh(self) -> None:
        self._borrowing: xr.Dataset | None = None
        self._describe()
        context = BorrowingContext(self.model_data)
        self._analysis = Analysis.of(self.design, self._aligned, context, self._method)
        found = study_warnings(self._analysis, context)
        notes = {name: self._notes[name] + found[name] for name in found}
        group = borrowing_group(self._analysis, context.comparisons, notes)
        self._borrowing = group.assign(self._weighting.variables())
        for note in dict.fromkeys(note for notes in found.values() for note in notes):
            warn(note)

    def _weighed(self) -> xr.Dataset:
        """The `borrowing` group. If the last change of priors failed, this fails the same way."""
        if self._borrowing is None:
            self._weigh()
        assert self._borrowing is not None
        return self._borrowing

    @property
    def borrowing(self) -> xr.Dataset:
        """A copy of α, p_CM and their diagnostics: the `borrowing` group of every fit."""
        return self._weighed().copy(deep=True)

    @property
    def analysis(self) -> Analysis:
        """What diagnostics and planning work from. Its contents may change in any release."""
        self._weighed()
        return replace(self._analysis, names=parameter_names(self, self._analysis.spec))

    def build(self) -> None:
        """Build the PyMC model, with the weighted history as a potential.

        Of a robust mixture, this is the part that borrows. `fit` adds the other.
        """
        analysis = self.analysis
        check_proper(analysis.spec, analysis.model_data.current, analysis.mixture)
        self.backend, self.built = analysis.nuts.backend(analysis.mixture[0])[0], True

    def fit(self, *args: Any, **kwargs: Any) -> Result:
        """Fit the model. The arguments are those of `bambi.Model.fit`, and the default is NUTS.

        `inference_method="direct"` gives independent draws with no compilation, for regressions
        on common effects in the Gaussian, Bernoulli, binomial, Poisson, negative binomial, gamma,
        exponential, Weibull and piecewise exponential families. The posterior's attributes
        `importance_efficiency` and `pareto_k` hold its diagnostic, and if that fails it raises
        an error. `"exact"` is the same, but insists on the conjugate posterior of a Gaussian
        linear model with `priors="reference"`.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            What Bambi returns, with the group `borrowing`. With `inference_method="vi"` that
            is PyMC's approximation, and the group is its attribute `borrowing`.
        """
        arguments = _BAMBI_FIT.bind(self, *args, **kwargs).arguments
        method, seed = (
            str(arguments.get("inference_method", "")).lower(),
            arguments.get("random_seed"),
        )
        if method in ("direct", "exact"):
            result = make_result(fit_on_arrays(self.analysis, method, arguments))
            if arguments.get("include_response_params") or arguments.get("include_mean"):
                self.predict(result)
            if (kwargs.get("idata_kwargs") or {}).get("log_likelihood"):
                self.compute_log_likelihood(result)
        else:
            result = self._fit_in_pymc(method, seed, args, kwargs)
        if (posterior := get_group(result, "posterior")) is None:
            result.borrowing = self.borrowing
        else:
            set_group(result, "posterior", posterior.assign_attrs(seed_attrs(seed)))
            set_group(result, "borrowing", self.borrowing)
        return result

    def _fit_in_pymc(self, method: str, seed: Any, args: Any, kwargs: dict[str, Any]) -> Result:
        """A mixture's two parts are fitted apart, since one chain cannot cross between them."""
        analysis = self.analysis
        tuned = {"target_accept", "nuts", "nuts_sampler_kwargs", "step"} & set(kwargs)
        if analysis.mixture[0].drift_sd is not None and not (tuned or method in ("vi", "laplace")):
            kwargs = {**kwargs, "target_accept": 0.95}
        if len(analysis.mixture) == 1:
            return super().fit(*args, **kwargs)
        if method == "vi":
            raise ValueError(
                "A robust mixture mixes the draws of two fits, and inference_method='vi' gives no "
                "draws. Use 'direct', or leave `inference_method` at its default."
            )
        result = super().fit(*args, **kwargs)
        borrowing_part, self.backend = self.backend, self.new_backend()
        try:
            vague = super().fit(*args, **kwargs)
        finally:
            self.backend = borrowing_part
        mix_in(
            result, vague, 1 - analysis.figures["informative_weight"], np.random.default_rng(seed)
        )
        return result

    def set_priors(
        self, priors: Any = None, common: Any = None, group_specific: Any = None
    ) -> None:
        """Change priors as in Bambi, or pass "reference". α is found again, as it may change."""
        reference = is_reference(priors)
        priors, _ = with_known_sigma(None if reference else priors, None)
        super().set_priors(priors, common, group_specific)
        if reference:
            set_reference_priors(self, self._current.y)
        if "sigma" in priors:
            self._known_sigma = None
        self._weigh()

    def predict(
        self,
        idata: Result,
        kind: str = "response_params",
        data: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Result:
        """Predict the current rows or new `data`, as `bambi.Model.predict` does.

        New data may be spelt as the current data were, before any repair, and may lack levels.
        """
        self._check_draws(idata, LIKELIHOOD)
        return super().predict(idata, kind, data, *args, **kwargs)

    def _check_draws(self, idata: Result, only: Sequence[str] | None = None) -> None:
        """Bambi's methods also take draws that do not say which model they are from."""
        if get_group(idata, "borrowing") is not None:
            check_fit(self, idata, only)

    def compute_log_likelihood(
        self, idata: Result, data: pd.DataFrame | None = None, inplace: bool = True
    ) -> Result:
        """Add the pointwise log-likelihood of the current rows, or of new `data`.

        The history is part of the prior, so `arviz.loo` and `arviz.compare` can set borrowing
        rules against each other and against a plain Bambi model.
        """
        self._check_draws(idata, LIKELIHOOD)
        rows = self._current
        if data is not None:
            data = self.design.conform(data)[list(self.design.current)]
            rows = self.design.checked_rows(data)
        idata = idata if inplace else deepcopy(idata)
        workflows.add_log_likelihood(self.analysis.nuts, idata, rows, data)
        return None if inplace else idata

    def compute_log_prior(self, idata: Result, inplace: bool = True) -> Result:
        """Add the log-prior, with the history's term as `historical_likelihood`.

        ArviZ's power-scaling sensitivity then counts the history as part of the prior.
        """
        self._check_draws(idata)
        self._check_built()
        idata = idata if inplace else deepcopy(idata)
        workflows.add_log_prior(self.analysis.nuts, idata, self.analysis.mixture)
        return None if inplace else idata

    def prior_predictive(
        self,
        draws: int = 500,
        var_names: Sequence[str] | None = None,
        omit_offsets: bool = True,
        random_seed: Any = None,
        *,
        prior: Literal["initial", "power"] = "initial",
    ) -> Result:
        """Draw parameters and current outcomes from the prior.

        Parameters
        ----------
        draws, var_names, omit_offsets, random_seed
            As in `bambi.Model.prior_predictive`.
        prior : {"initial", "power"}
            "initial" leaves the history out. "power" includes it, which takes a NUTS run
            unless `inference_method="direct"` covers the model. The groups record the choice in
            `attrs["prior"]`.
        """
        check_choice("prior", prior, ("initial", "power"))
        self._check_built()
        _log.info(
            "Drawing from the power prior, which includes the weighted history."
            if prior == "power"
            else "Drawing from the initial prior. Pass prior='power' to include the history."
        )
        analysis = self.analysis
        if prior == "power" and analysis.mixture[0].borrows:
            rng = np.random.default_rng(random_seed)
            drawn = draw_power_prior(analysis, draws, rng)
            result = workflows.predict_from(analysis.nuts, drawn, var_names, omit_offsets, rng)
        else:
            settings = {"var_names": var_names, "omit_offsets": omit_offsets}
            result = workflows.initial_prior_predictive(
                self, draws=draws, random_seed=random_seed, **settings
            )
        for name in ("prior", "prior_predictive"):
            if (found := get_group(result, name)) is not None:
                set_group(result, name, found.assign_attrs(prior=prior))
        return result

    def graph(self, *args: Any, **kwargs: Any) -> Any:
        """Draw the model as `bambi.Model.graph` does. The history is `historical_likelihood`."""
        self._weighed()
        before = self.backend, self.built
        try:
            with drawable_priors(self):
                self.build()
                return super().graph(*args, **kwargs)
        finally:
            self.backend, self.built = before

    def __str__(self) -> str:
        description, rule, footer = super().__str__().partition("\n------\n")
        return f"{description.rstrip()}\n\n{describe_borrowing(self._weighed())}{rule}{footer}"
