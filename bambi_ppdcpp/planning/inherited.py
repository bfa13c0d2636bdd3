"""The settings that simulated trials take from a real model, where the user gives no others."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.borrowing.method import Wrapper
from bambi_ppdcpp.data.finding import plain
from bambi_ppdcpp.data.frames import Aligned, name_studies
from bambi_ppdcpp.data.tables import as_frame
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.settings import Settings
from bambi_ppdcpp.weighting.score import Score

if TYPE_CHECKING:
    from bambi_ppdcpp.analysis import Analysis
    from bambi_ppdcpp.model import PowerPriorModel


@dataclass(frozen=True, eq=False)
class Inherited:
    """A real analysis and its settings, as the defaults of a simulation of its design."""

    analysis: "Analysis"
    model_settings: Settings
    weighting: Mapping[str, Any]  # each study's case weights, as the user asked for them

    @classmethod
    def of(cls, model: "PowerPriorModel") -> "Inherited":
        return cls(model.analysis, model.settings, model.case_weights.studies)

    @property
    def aligned(self) -> Aligned:
        return self.analysis.aligned

    @cached_property
    def history(self) -> dict[str, pd.DataFrame]:
        return {name: source.with_other_columns() for name, source in self.aligned.studies.items()}

    def settings(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments of `simulate`, and the current columns that only a score needs."""
        keywords = self.model_settings.overridden(given)
        keywords["progressbar"] = given.get("progressbar", True)
        studies, origins = self._studies(given.get("historical"))
        scores = [value for value in self.weighting.values() if isinstance(value, Score)]
        namespace = {k: v for score in scores for k, v in score.usage.namespace.items()}
        namespace |= {**self.model_settings.bambi["extra_namespace"], **keywords["extra_namespace"]}
        if given.get("case_weights") is None:
            keywords["case_weights"] = self._case_weights(origins, bool(given.get("looks")))
        needed = {plain(name) for score in scores for name in score.usage.columns}
        frame = self.aligned.current.with_other_columns()
        covariates = {name: frame[name].array for name in frame if plain(name) in needed}
        return keywords | {"historical": studies, "extra_namespace": namespace}, covariates

    def _case_weights(self, origins: Mapping[str, str | None], looks: bool) -> Any:
        """The covariates never change, so a score is fitted again only to other rows."""
        studies = self.analysis.inputs.studies.items()
        fitted = {
            k: rows.extra["case_weight"][0] for k, rows in studies if "case_weight" in rows.extra
        }
        if not fitted or (origins == {name: name for name in self.history} and not looks):
            return fitted or None
        asked = {k: v.settings if isinstance(v, Score) else v for k, v in self.weighting.items()}
        remedy = "`case_weights` for it, or case_weights=1 for none"
        return _carried(asked, origins, "case weights", remedy)

    def rules(self, historical: Any) -> dict[str, Any]:
        """Not borrowing, if the trial has controls, and the model's own rule."""
        origins = self._studies(historical)[1]

        def carried(method: Any) -> Any:
            if isinstance(method, Wrapper):
                return method.around(carried(method.rule))
            if not method.rules:
                return method
            rules = {k: v.alpha if v.fixed else v for k, v in method.rules.items()}
            return _carried(rules, origins, "weights", "`rules`")

        unborrowed = {} if self.analysis.inputs.single_arm else {"none": "none"}
        return unborrowed | {repr(self.analysis.method): carried(self.analysis.method)}

    def _studies(self, historical: Any) -> tuple[dict[str, pd.DataFrame], dict[str, str | None]]:
        """The studies to borrow from; and for each, the model's study with those very rows."""
        if historical is None:
            return dict(self.history), {name: name for name in self.history}
        studies, origins = {}, {}
        for name, table in name_studies(historical).items():
            frame = as_frame(table, describe_study(name))
            same = [
                k for k, source in self.aligned.studies.items() if source.original.equals(frame)
            ]
            origin = origins[name] = name if name in same else next(iter(same), None)
            studies[name] = frame if origin is None else self.history[origin]
        return studies, origins


def _carried(
    by_study: Mapping[str, Any], origins: Mapping[str, str | None], what: str, remedy: str
) -> dict[str, Any]:
    """The model's setting for each study that is given. Numbers by row need the same rows."""
    first, *others = by_study.values()
    common = not any(map(np.ndim, by_study.values())) and all(v == first for v in others)
    carried = {}
    for name, origin in origins.items():
        if origin is not None or (name in by_study and not np.ndim(by_study[name])):
            carried[name] = by_study[origin or name]
        elif common:
            carried[name] = first
        else:
            raise ValueError(
                f"The model's {what} belong to its own studies ({listing(by_study)}) and their "
                f"rows, so they do not carry over to {describe_study(name)}. Give {remedy}."
            )
    return carried
