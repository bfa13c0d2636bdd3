"""`PowerPriorModel`, the Bambi model that borrows historical data.

This file joins the steps of an analysis, and holds no statistics itself:

1. The base class, `TwoSourceModel`, checks the data and builds the model of the current study.
2. `borrowing` turns the `borrow` argument into a prior, which is kept in an `Analysis`.
3. `diagnostics` raises the warnings, and writes the `borrowing` group of the result.
4. `fit` takes draws, through Bambi and PyMC or through `direct_fit`.
"""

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
from bambi_ppdcpp.posterior.engine import check_proper, require_proper
from bambi_ppdcpp.posterior.mixture import Grid
from bambi_ppdcpp.settings import Settings

_log = logging.getLogger("bambi")
_BAMBI_FIT = inspect.signature(bmb.Model.fit)


class PowerPriorModel(TwoSourceModel):
    """A Bambi regression model that borrows historical data, through a power prior by default.

    Each historical row's log-likelihood is multiplied by a weight α between 0 and 1. The
    current data alone define the model (its coding, centring and default priors), so with
    α = 0 it is `bambi.Model(formula, current)`. The weights are chosen when the model is made, and
    `print(model)` shows them.

    The outcome's distribution is set by `family`, as in Bambi:

    - Continuous: `"gaussian"`, the default, or `"gamma"` for a positive amount.
    - Binary: `"bernoulli"`, or `"binomial"` with the response `p(events, n)`.
    - Counts: `"poisson"` or `"negativebinomial"`, with `offset(log(exposure))` for rates.
    - Time to event: `"piecewise_exponential"`, whose coefficients are log hazard ratios; or
      `"exponential"` or `"weibull"`, whose coefficients are log ratios of mean times.

    A regression on common effects in these families can be fitted without MCMC: see `fit`.
    Bambi's other families, custom ones and group-specific terms are fitted by NUTS.

    Write a right-censored time as `Surv(time, event)`, where `event` is 1 or true for an event and
    0 or false for a censored time. It may be an expression, as in `Surv(AVAL, CNSR == 0) ~ arm`.

    Parameters
    ----------
    formula : str or bambi.Formula
        Any Bambi formula without HSGP terms. The response may also be `Surv(time, event)`.
    current : pandas.DataFrame
        The study being analysed.
    historical : pandas.DataFrame, or a list or mapping of them
        The older studies. They may hold controls only. With `share`, a study may also be a
        published result, made by `from_estimate` or `from_prior`.
    borrow : str, float, array, mapping or rule
        How α is chosen: "ppdcpp" (one α for each study), "ppdcpp-pw" (one for each row), the
        paper's "ppdcpp-{thm,sim,pw}-{lik,obs}", "none", "pool", a number, one number per row (a
        Series aligns by index), a rule such as `PPDCPP`, or a mapping from study to any of these.
        `MetaAnalytic`, `Commensurate`, `Robust` and `SAM` take the whole history together.
    share : {"all", "level"} or str
        What the history informs: every parameter, or one quantity. "level" is the mean linear
        predictor of the comparable current rows, as suits historical controls; a study may then
        lack covariates. A coefficient's name borrows that effect, as from adults to children.
    study : str, optional
        The column that splits one historical frame into studies.
    max_borrowed : float or "current", optional
        Scale all weights down so that at most this many observations are borrowed. "current"
        is the number of comparable current ones: those that the history could predict, which are
        usually the controls.
    case_weights : Propensity, str, float, array or mapping, optional
        How well each historical row stands for the current population: a `Propensity`, a
        column's name, numbers as `borrow` takes them, or a mapping from studies to any of these.
        They multiply α and may exceed 1, and every rule sees the weighted history.
    known_sigma : float or (float, float), optional
        The residual SD of a Gaussian model, or the pair (current, historical).
    progressbar : bool
        Show progress when choosing α takes long.
    **bambi_kwargs
        Passed to `bambi.Model`, such as `family`, `link`, `priors`, `categorical` and `dropna`.
        `family` may also be a `PiecewiseExponential`, to set its intervals. `priors="reference"`
        gives flat priors on common effects, and 1/σ² on σ².

    Warns
    -----
    BorrowingWarning
        If the data were repaired, or the amount borrowed needs a second look.

    See Also
    --------
    PPDCPP : The default rule for α.
    MetaAnalytic, Robust : Priors that allow for differences between the studies.
    summarize, sensitivity, report : What was borrowed, and whether the conclusion depends on it.
    planning.simulate : The type I error and the power of a design that borrows.

    Notes
    -----
    With π₀ the initial prior and f the likelihood of one row, the log-posterior is a constant plus

        log π₀(θ) + Σ_current log f(yᵢ | θ) + Σ_historical αᵢ · wᵢ · log f(yᵢ | θ),

    where the case weights w are 1 by default. Borrowing gains power when the history agrees with
    the trial, and raises the type I error when it has drifted.

    If one quantity q is shared, each study is fitted alone and reduced to a likelihood L(q), which
    takes the place of its rows. The initial prior on q is then a normal with ten times the SD of
    one observation, unless you give a prior to that coefficient, or for the level to `Intercept`.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets
    >>> current, historical = datasets.vaccine_trial()  # simulated
    >>> model = PowerPriorModel("y ~ sex + age + vaccine", current, historical, priors="reference")
    >>> idata = model.fit(inference_method="exact", random_seed=1)
    >>> idata["borrowing"]["alpha"].shape
    (80,)

    A time to event, with simulated controls as the history:

    >>> import numpy as np, pandas as pd
    >>> times = np.random.default_rng(0).exponential(12, 150)
    >>> data = pd.DataFrame({"months": times.clip(max=24), "died": times < 24})
    >>> trial, controls = data[:100].assign(arm=[0, 1] * 50), data[100:].assign(arm=0)
    >>> model = PowerPriorModel(
    ...     "Surv(months, died) ~ arm", trial, controls, 0.5, family="piecewise_exponential"
    ... )
    >>> "log_hazard" in model.fit(inference_method="direct", random_seed=1)["posterior"]
    True
    """

    def __init__(
        self,
        formula: str | bmb.Formula,
        current: pd.DataFrame,
        historical: pd.DataFrame | Sequence[pd.DataFrame] | Mapping[Any, pd.DataFrame],
        borrow: Any = "ppdcpp",
        *,
        share: str = "all",
        study: str | None = None,
        max_borrowed: float | Literal["current"] | None = None,
        case_weights: Any = None,
        known_sigma: float | tuple[float, float] | None = None,
        progressbar: bool = True,
        **bambi_kwargs: Any,
    ):
        settings = Settings(
            formula,
            max_borrowed,
            case_weights,
            known_sigma,
            progressbar,
            share,
            study,
            bambi_kwargs,
        )
        super().__init__(settings, current, historical)
        self._method = resolve(borrow, self._aligned.studies)
        self._notes = self._weighting.with_notes(data_warnings(self._usage, self._aligned))
        if self._aligned.repairs:
            warn("The data were repaired:\n- " + "\n- ".join(self._aligned.repairs))
        _warn_once_each(self._notes)
        self._choose_prior()

    @property
    def borrowing(self) -> xr.Dataset:
        """The weights α, p_CM and their diagnostics: a copy of every fit's `borrowing` group.

        `summarize` shows the same as a table.
        """
        return self._borrowing_group().copy(deep=True)

    @property
    def analysis(self) -> Analysis:
        """The object that diagnostics and planning read. It may change in any release."""
        self._borrowing_group()
        return replace(self._analysis, names=parameter_names(self, self._analysis.spec))

    def build(self) -> None:
        """Build the PyMC model, with the weighted historical log-likelihood as a potential.

        `fit` calls this when it is needed. For a robust mixture it builds the informative part,
        and `fit` adds the vague one.
        """
        analysis = self.analysis
        if analysis.shared is None:
            check_proper(analysis.spec, analysis.model_data.current, analysis.mixture)
        else:
            require_proper(analysis.posterior)
        self.backend = analysis.nuts.backend_for(analysis.mixture[:1])
        self.built = True

    def fit(self, *args: Any, **kwargs: Any) -> Result:
        """Draw from the posterior, by NUTS unless another `inference_method` is given.

        Parameters
        ----------
        *args, **kwargs
            The arguments of `bambi.Model.fit`, which are listed below in its order. Any other
            keyword, such as `target_accept` or `progressbar`, goes to `pymc.sample`.

        Other Parameters
        ----------------
        draws : int, default 1000
            The number of draws in each chain.
        tune : int, default 1000
            The number of warm-up iterations in each chain, before those draws.
        discard_tuned_samples : bool, default True
            Leave the warm-up iterations out of the result.
        omit_offsets : bool, default True
            Leave out the standardised offsets of non-centred group-specific effects.
        include_mean : bool, optional
            Bambi's deprecated name for `include_response_params`.
        include_response_params : bool, default False
            Add the parameters of each current row's distribution, such as its mean.
        inference_method : str, default "pymc"
            `"pymc"` is PyMC's NUTS. `"nutpie"`, `"numpyro"` and `"blackjax"` are other
            implementations of NUTS, which must be installed. `"vi"` and `"laplace"` are the
            variational and the Laplace approximation. This package adds `"direct"` and `"exact"`,
            which need no MCMC: see Notes.
        init : str, default "auto"
            How NUTS is initialised, as in `pymc.sample`.
        n_init : int, default 50000
            The number of iterations of an `init` that uses ADVI.
        chains : int, optional
            The number of chains. The default is the larger of `cores` and 2 for PyMC's NUTS, and 4
            for `"direct"` and `"exact"`.
        cores : int, optional
            The number of chains to run in parallel. By default PyMC chooses it, up to 4.
        random_seed : int or list of int, optional
            The seed of the draws. An integer is saved in the posterior's attributes.
        nuts : dict, optional
            Settings of NUTS, such as `{"target_accept": 0.9}`. Bambi 0.21 names this argument, and
            Bambi 0.17 passes it on to PyMC as any other keyword.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            What Bambi returns, with the group `borrowing`. With `inference_method="vi"` that
            is PyMC's approximation, and the group is its attribute `borrowing`.

        See Also
        --------
        summarize : Tabulate the result's `borrowing` group.
        sensitivity : Vary the amount borrowed.

        Notes
        -----
        `"direct"` gives independent draws with no compilation, for regressions on common effects in
        the Gaussian, Bernoulli, binomial, Poisson, negative binomial, gamma, exponential, Weibull
        and piecewise exponential families. The posterior's attributes `importance_efficiency` and
        `pareto_k` hold its importance-sampling diagnostic, and if that fails it raises an error.
        `"exact"` is the same, but insists on the conjugate posterior of a Gaussian linear model
        with `priors="reference"`. Both return `chains` × `draws` draws, and ignore `tune`, `init`,
        `cores` and `target_accept`.

        Under a drift prior, NUTS has `target_accept=0.95` unless you give sampler settings. The two
        parts of a robust mixture are fitted separately, and their draws are mixed.

        Examples
        --------
        >>> from bambi_ppdcpp import PowerPriorModel, datasets
        >>> model = PowerPriorModel("y ~ age + vaccine", *datasets.vaccine_trial(), borrow=0.5)
        >>> idata = model.fit(draws=500, chains=2, inference_method="direct", random_seed=1)
        >>> idata["posterior"]["vaccine"].shape
        (2, 500)
        """
        arguments = _BAMBI_FIT.bind(self, *args, **kwargs).arguments
        method = str(arguments.get("inference_method", "")).lower()
        seed = arguments.get("random_seed")
        if method in ("direct", "exact"):
            result = make_result(fit_on_arrays(self.analysis, method, arguments))
            if arguments.get("include_response_params") or arguments.get("include_mean"):
                self.predict(result)
            if (kwargs.get("idata_kwargs") or {}).get("log_likelihood"):
                self.compute_log_likelihood(result)
        else:
            result = self._fit_in_pymc(method, seed, args, kwargs)
        if (posterior := get_group(result, "posterior")) is None:  # a variational approximation
            result.borrowing = self.borrowing
        else:
            set_group(result, "posterior", posterior.assign_attrs(seed_attrs(seed)))
            set_group(result, "borrowing", self.borrowing)
        return result

    def set_priors(
        self, priors: Any = None, common: Any = None, group_specific: Any = None
    ) -> None:
        """Change the initial priors. The weights α are chosen again, since they may depend on them.

        Parameters
        ----------
        priors : dict or "reference", optional
            A `bambi.Prior` for each named term or parameter, or "reference" for flat priors on
            common effects and 1/σ² on σ². An entry for "sigma" replaces `known_sigma`.
        common : bambi.Prior, optional
            The prior of every common effect.
        group_specific : bambi.Prior, optional
            The prior of every group-specific effect.

        See Also
        --------
        prior_predictive : Draw outcomes from the prior.

        Examples
        --------
        >>> import bambi as bmb
        >>> from bambi_ppdcpp import PowerPriorModel, datasets
        >>> model = PowerPriorModel("y ~ age + vaccine", *datasets.vaccine_trial())
        >>> model.set_priors({"vaccine": bmb.Prior("Normal", mu=0, sigma=1)})
        """
        reference = is_reference(priors)
        priors, _ = with_known_sigma(None if reference else priors, None)
        super().set_priors(priors, common, group_specific)
        if reference:
            set_reference_priors(self, self._current.y)
        if "sigma" in priors:
            self._known_sigma = None
        self._choose_prior()

    def predict(
        self,
        idata: Result,
        kind: str = "response_params",
        data: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Result:
        """Predict the current rows or new `data`, as `bambi.Model.predict` does.

        Parameters
        ----------
        idata : InferenceData or DataTree
            A fit of this model.
        kind : {"response_params", "response"}
            "response_params" adds the parameters of each row's distribution, such as its mean, to
            the posterior. "response" also draws outcomes, as the group `posterior_predictive`.
        data : pandas.DataFrame, optional
            The rows to predict, in place of the current ones. Their values may be written as the
            current data's were before any repair, and need not include every level of a factor.
        *args, **kwargs
            Bambi's other arguments: `inplace`, `include_group_specific`, `sample_new_groups` and
            `random_seed`.

        Returns
        -------
        InferenceData, DataTree or None
            None by default, as `idata` is modified. With `inplace=False`, a modified copy.

        See Also
        --------
        prior_predictive : Predict from the prior.

        Examples
        --------
        >>> from bambi_ppdcpp import PowerPriorModel, datasets
        >>> model = PowerPriorModel("y ~ age + vaccine", *datasets.vaccine_trial())
        >>> idata = model.fit(draws=100, inference_method="direct", random_seed=1)
        >>> model.predict(idata)
        >>> idata["posterior"]["mu"].shape
        (4, 100, 80)
        """
        self._check_draws(idata, LIKELIHOOD)
        return super().predict(idata, kind, data, *args, **kwargs)

    def compute_log_likelihood(
        self, idata: Result, data: pd.DataFrame | None = None, inplace: bool = True
    ) -> Result:
        """Add the pointwise log-likelihood of the current rows, or of new `data`.

        The history is part of the prior, so `arviz.loo` and `arviz.compare` can set borrowing
        rules against each other and against a plain Bambi model.

        Parameters
        ----------
        idata : InferenceData or DataTree
            A fit of this model.
        data : pandas.DataFrame, optional
            The rows to evaluate, with their outcomes, in place of the current ones.
        inplace : bool
            Add the group `log_likelihood` to `idata` itself, and not to a copy.

        Returns
        -------
        InferenceData, DataTree or None
            The copy, or None if `inplace` is true.

        See Also
        --------
        compute_log_prior : The log-prior, which includes the history.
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

        Parameters
        ----------
        idata : InferenceData or DataTree
            A fit of this model.
        inplace : bool
            Add the group `log_prior` to `idata` itself, and not to a copy.

        Returns
        -------
        InferenceData, DataTree or None
            The copy, or None if `inplace` is true.

        See Also
        --------
        compute_log_likelihood : The log-likelihood of the current rows.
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
        draws : int
            The number of draws.
        var_names : sequence of str, optional
            The variables to draw. The default is all of them.
        omit_offsets : bool
            Leave out the standardised offsets of non-centred group-specific effects.
        random_seed : int, optional
            The seed of the draws.
        prior : {"initial", "power"}
            "initial" leaves the history out. "power" includes it, which takes a NUTS run
            unless `inference_method="direct"` covers the model. The groups record the choice in
            `attrs["prior"]`.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The parameters in the group `prior`, and the outcomes in `prior_predictive`.

        See Also
        --------
        planning.prior : The prior that the history implies, before there are current data.
        """
        check_choice("prior", prior, ("initial", "power"))
        self._check_built()
        _log.info(
            "Drawing from the power prior, which includes the weighted history."
            if prior == "power"
            else "Drawing from the initial prior. Pass prior='power' to include the history."
        )
        analysis = self.analysis
        rng = np.random.default_rng(random_seed)
        if analysis.shared:
            mixture = analysis.mixture if prior == "power" else (Grid([]),)
            drawn = workflows.draw_shared_prior(analysis.nuts, mixture, draws, rng)
            result = workflows.predict_from(analysis.nuts, drawn, var_names, omit_offsets, rng)
        elif prior == "power" and analysis.mixture[0].borrows:
            drawn = draw_power_prior(analysis, draws, rng)
            result = workflows.predict_from(analysis.nuts, drawn, var_names, omit_offsets, rng)
        else:
            settings = {"var_names": var_names, "omit_offsets": omit_offsets}
            result = workflows.initial_prior_predictive(
                self, draws=draws, random_seed=random_seed, **settings
            )
        for name in ("prior", "prior_predictive"):
            if (group := get_group(result, name)) is not None:
                set_group(result, name, group.assign_attrs(prior=prior))
        return result

    def graph(self, *args: Any, **kwargs: Any) -> Any:
        """Draw the model's graph, in which the history is the node `historical_likelihood`.

        Parameters
        ----------
        *args, **kwargs
            The arguments of `bambi.Model.graph`: `formatting`, `name`, `figsize`, `dpi` and `fmt`.

        Returns
        -------
        graphviz.Digraph
            The graph.
        """
        self._borrowing_group()
        before = self.backend, self.built  # the model that is built for drawing must not be kept
        try:
            with drawable_priors(self):
                self.build()
                return super().graph(*args, **kwargs)
        finally:
            self.backend, self.built = before

    def __str__(self) -> str:
        description, rule, footer = super().__str__().partition("\n------\n")
        borrowing = describe_borrowing(self._borrowing_group(), self._analysis.shared)
        return f"{description.rstrip()}\n\n{borrowing}{rule}{footer}"

    def _choose_prior(self) -> None:
        """Apply the borrowing method under the present initial priors, and run the diagnostics."""
        self._borrowing: xr.Dataset | None = None  # stays None if anything below raises
        self._describe()
        context = BorrowingContext(self.model_data)
        self._analysis = Analysis.of(self.design, self._aligned, context, self._method)
        analysis_notes = study_warnings(self._analysis, context)
        notes = {name: self._notes[name] + analysis_notes[name] for name in analysis_notes}
        group = borrowing_group(self._analysis, context.comparisons, notes)
        self._borrowing = group.assign(self._weighting.variables())
        _warn_once_each(analysis_notes)

    def _borrowing_group(self) -> xr.Dataset:
        """The `borrowing` group. If the last `set_priors` failed, this raises that error again."""
        if self._borrowing is None:
            self._choose_prior()
        assert self._borrowing is not None
        return self._borrowing

    def _fit_in_pymc(self, method: str, seed: Any, args: Any, kwargs: dict[str, Any]) -> Result:
        """Fit by Bambi and PyMC.

        The two parts of a robust mixture are fitted separately, since one chain cannot cross
        between them. Their draws are then mixed in proportion to their posterior probabilities.
        """
        analysis = self.analysis
        has_drift = analysis.mixture[0].drift_sd is not None and analysis.shared is None
        user_settings = {"target_accept", "nuts", "nuts_sampler_kwargs", "step"} & set(kwargs)
        if has_drift and not user_settings and method not in ("vi", "laplace"):
            kwargs = {**kwargs, "target_accept": 0.95}
        if method == "vi" and len(analysis.mixture) > 1:
            raise ValueError(
                "A robust mixture mixes the draws of two fits, and inference_method='vi' gives no "
                "draws. Use 'direct', or leave `inference_method` at its default."
            )
        result, rng = super().fit(*args, **kwargs), np.random.default_rng(seed)
        if analysis.shared and method != "vi":
            workflows.add_hyperparameter(analysis.nuts, result, analysis.mixture, rng)
        if len(analysis.mixture) > 1:
            informative_backend = self.backend
            self.backend = analysis.nuts.backend_for(analysis.mixture[1:])
            try:
                vague = super().fit(*args, **kwargs)
            finally:
                self.backend = informative_backend
            mix_in(result, vague, 1 - analysis.figures["informative_weight"], rng)
        return result

    def _check_draws(self, idata: Result, only: Sequence[str] | None = None) -> None:
        """Refuse a fit of another model.

        Draws with no `borrowing` group, such as a plain Bambi fit, cannot be checked. They are
        accepted, as Bambi's methods accept them.
        """
        if get_group(idata, "borrowing") is not None:
            check_fit(self, idata, only)


def _warn_once_each(notes: Mapping[str, list[str]]) -> None:
    """Raise each distinct warning once, however many studies it is listed under."""
    for note in dict.fromkeys(note for study_notes in notes.values() for note in study_notes):
        warn(note)
