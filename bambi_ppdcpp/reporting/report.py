"""Check the arguments, and put the parts in order."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from bambi_ppdcpp.analysis import analysis_of
from bambi_ppdcpp.backend.versions import get_group
from bambi_ppdcpp.diagnostics.group import check_fit
from bambi_ppdcpp.estimands.estimand import Estimand, check_quantity, reference_value
from bambi_ppdcpp.messages import BorrowingWarning, check_choice, check_integer, check_number
from bambi_ppdcpp.planning.scenarios import is_distribution
from bambi_ppdcpp.reporting.findings import Decision, ReportedAnalysis
from bambi_ppdcpp.reporting.page import Report, Text
from bambi_ppdcpp.reporting.sections.borrowed import borrowed
from bambi_ppdcpp.reporting.sections.conclusion import conclusion
from bambi_ppdcpp.reporting.sections.data import data
from bambi_ppdcpp.reporting.sections.methods import methods, outcome
from bambi_ppdcpp.reporting.sections.model_fit import coefficients, predictive_check
from bambi_ppdcpp.reporting.sections.operating_characteristics import operating_characteristics
from bambi_ppdcpp.reporting.sections.prior import prior
from bambi_ppdcpp.reporting.sections.provenance import code, provenance
from bambi_ppdcpp.reporting.sections.tipping import tipping

HEADINGS = (
    "Conclusion",
    "Data",
    "Model and method",
    "The prior, and what was borrowed",
    "Estimates and checks",
    "Operating characteristics",
    "Computation and code",
)


def report(
    model: Any,
    var_name: str | Estimand,
    idata: Any = None,
    *,
    path: str | PathLike[str] | None = None,
    ref_val: float = 0.0,
    direction: Literal["auto", "greater", "less"] = "auto",
    threshold: float | None = None,
    ci_prob: float = 0.95,
    weights: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    effect: float | None = None,
    n_trials: int | None = None,
    title: str = "Report on historical borrowing",
    progressbar: bool = True,
    random_seed: int = 0,
    bias: ArrayLike | None = None,
    design_prior: Any = None,
) -> Report:
    """Write one self-contained HTML page that accounts for what was borrowed.

    Its first part fits one printed page, and gives the estimand, the result with and without
    borrowing, what the history added, and the warnings. The others hold the data, the methods, the
    prior, the checks of the model, the operating characteristics, and last the seeds, versions and
    code. What does not apply, or would take many NUTS fits, is left out with the reason. Warnings
    go on the page, and are not raised.

    Parameters
    ----------
    model : PowerPriorModel
        The analysis. If `inference_method="direct"` does not cover it, the result without
        borrowing takes one NUTS fit.
    var_name : str or Estimand
        The effect: an `Estimand`, or a parameter named as `arviz.summary` names it. A factor with
        two levels may be named without its level.
    idata : InferenceData or DataTree, optional
        A fit of this model. By default it is fitted here: directly if it can be, else by NUTS.
    path : str or path, optional
        Where to write the page.
    ref_val, direction, threshold, ci_prob
        The decision, as in `sensitivity`. `ref_val` is on the coefficient's scale, so a hazard
        ratio of 1.3 is `numpy.log(1.3)`. For an estimand it is on the estimand's scale, and for a
        ratio the default stands for 1. Without a `direction`, the page claims no success.
    weights, drift : array_like, optional
        What the tipping point's curve visits, as in `sensitivity`. `drift` is another name for
        `bias`. A model that needs NUTS and shares every parameter gets a curve only if one is
        given.
    effect : float, optional
        The value of the coefficient or the estimand at which to find the power. By default it is
        one that the trial would detect about 80% of the time without borrowing.
    n_trials : int, optional
        Simulated trials in each scenario, or 0 for none. The default is 1,000, or 2,000 for a
        fast model. If that would take over about ten minutes, none are run unless you ask.
    title : str
        The page's heading.
    progressbar : bool
        Show progress when the work takes long.
    random_seed : int
        The seed of all sampling and simulation. The same arguments give the same page.
    bias : array_like, optional
        Hidden biases for the curve to visit in place of `weights`, as in `sensitivity`. A
        single-arm trial follows them by default.
    design_prior : distribution, or a mapping from labels to distributions, optional
        What you believe of the true effect, on the scale of `effect`: a frozen SciPy distribution
        or a `MixturePrior`. For each, the page gives the assurance and the chance of a false
        positive.

    Returns
    -------
    Report
        It shows in a notebook. `html` is the page as text, and `save(path)` writes it.

    See Also
    --------
    summarize, sensitivity, planning.simulate : The page's figures as tables, for further work.

    Notes
    -----
    The check for conflict is twice the smaller probability that a draw from the prior lies above,
    or below, an independent draw from the posterior without borrowing. It is made for the shared
    quantity, or with `share="all"` for the controls' mean linear predictor, and leaves out any
    vague part of the prior.

    Examples
    --------
    >>> from bambi_ppdcpp import PowerPriorModel, datasets, report
    >>> current, historical = datasets.vaccine_trial()  # simulated
    >>> model = PowerPriorModel("y ~ sex + age + vaccine", current, historical, priors="reference")
    >>> page = report(model, "vaccine", direction="greater", n_trials=0)
    >>> "Without borrowing" in page.html
    True
    """
    analysis = analysis_of(model, "report")
    check_quantity(var_name)
    decision = _decision(reference_value(var_name, ref_val), direction, threshold, ci_prob)
    check_integer("random_seed", random_seed, 0)
    check_integer("n_trials", n_trials or 0, 0)
    if effect is not None:
        check_number("effect", effect)
    if isinstance(var_name, Estimand):
        var_name.resolve(analysis.design, analysis.spec)
        var_name.check_value("ref_val", decision.ref_val, analysis.design)
        if effect is not None:
            var_name.check_value("effect", effect, analysis.design)
    if bias is not None and drift is not None:
        raise ValueError("`drift` is another name for `bias`. Give only one of them.")
    design_priors = _design_priors(design_prior)
    if path is not None:
        _check_path(Path(path).expanduser())
    if idata is not None:
        _check_result(model, idata)

    bar = tqdm(total=5, desc="Report", delay=2, leave=False, disable=not progressbar, miniters=1)
    with bar, _collected_warnings() as raised:
        reported = ReportedAnalysis.of(model, var_name, idata, decision, random_seed, progressbar)
        _check_effect(effect, reported)
        bar.update()
        tipping_part, tipping_line = tipping(reported, weights, drift if bias is None else bias)
        bar.update()
        with _collected_warnings() as simulated:
            errors_part, errors_line = operating_characteristics(
                reported, effect, n_trials, design_priors
            )
        bar.update()
        prior_part, mixture = prior(reported)
        checks = [*coefficients(reported), *predictive_check(reported)]
        bar.update()
        parts = [
            data(reported),
            methods(reported),
            [*prior_part, *borrowed(reported)],
            [*checks, Text("Tipping point", "heading"), *tipping_part],
            errors_part,
            provenance(reported),
        ]
        raised += [f"In the simulated trials of part 6: {text}" for text in simulated]
        bar.update()
    parts.insert(0, conclusion(reported, [tipping_line, errors_line], raised))
    parts[-1] += list(code(reported, mixture, (block for part in parts for block in part)))
    subtitle = f"Outcome: {outcome(analysis)}"
    page = Report(str(title), subtitle, dict(zip(HEADINGS, parts, strict=True)))
    if path is not None:
        page.save(path)
    return page


def _decision(ref_val: float, direction: str, threshold: float | None, ci_prob: float) -> Decision:
    check_number("ci_prob", ci_prob, 0, 1)
    threshold = (1 + ci_prob) / 2 if threshold is None else threshold
    check_number("threshold", threshold, 0, 1)
    check_choice("direction", direction, ("auto", "greater", "less"))
    return Decision(ref_val, direction, threshold, ci_prob)


def _design_priors(given: Any) -> dict[str, Any]:
    """Each design prior, under the words that name it on the page."""
    if isinstance(given, Mapping):
        labelled = {f"the design prior “{label}”": value for label, value in given.items()}
    else:
        labelled = {} if given is None else {"the design prior": given}
    for value in labelled.values():
        if not is_distribution(value):
            raise TypeError(
                "`design_prior` must be a distribution of the true effect, such as "
                f"scipy.stats.norm(0.5, 0.2), or a mapping from labels to them, not {value!r}. For "
                "the power at one value, use `effect`."
            )
    return labelled


def _check_effect(effect: float | None, reported: ReportedAnalysis) -> None:
    decision = reported.decision
    side = 1 if decision.direction == "greater" else -1
    if effect is not None and side * (effect - decision.ref_val) <= 0:
        remedy = "It is on the coefficient's scale, so take the log of a ratio"
        if reported.estimand is not None:
            remedy = f"Give the {reported.scale.name} itself"
        raise ValueError(
            f"`effect` must be {decision.direction} than ref_val={decision.ref_val:g} to have any "
            f"power, not {effect!r}. {remedy}, or else give the other `direction`."
        )


def _check_path(path: Path) -> None:
    """Before the work is done."""
    if path.is_dir():
        raise ValueError(f"`path` is a folder. Name a file, such as {str(path / 'report.html')!r}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} of `path` does not exist.")


def _check_result(model: Any, idata: Any) -> None:
    """A page that mixed two analyses would look as sound as any other."""
    if get_group(idata, "posterior") is None:
        raise TypeError(
            "`idata` must be what `fit` returned, with its posterior draws. To write the page to "
            "a file, use `path=`."
        )
    check_fit(model, idata)


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Keep the package's warnings for the page, and pass on any others."""
    texts: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def keep(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, BorrowingWarning):
                texts.append(str(message))
            else:
                show(message, category, *place)

        warnings.simplefilter("always", BorrowingWarning)
        warnings.showwarning = keep  # type: ignore[assignment]
        yield texts
