"""The settings that simulated trials take from a real model, where the user gives no others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bambi_ppdcpp.borrowing.fixed import Fixed
from bambi_ppdcpp.borrowing.method import Method, Wrapper
from bambi_ppdcpp.borrowing.per_study import PerStudy
from bambi_ppdcpp.data.finding import plain
from bambi_ppdcpp.data.frames import Aligned, name_studies
from bambi_ppdcpp.data.tables import as_frame
from bambi_ppdcpp.messages import describe_study, listing
from bambi_ppdcpp.weighting.score import Score

if TYPE_CHECKING:
    from bambi_ppdcpp.backend.settings import ModelSettings
    from bambi_ppdcpp.model import PowerPriorModel


@dataclass(frozen=True, eq=False)
class Inherited:
    model_settings: "ModelSettings"
    aligned: Aligned
    history: Mapping[str, pd.DataFrame]  # the rows that the model kept
    method: Method
    single_arm: bool
    max_borrowed: float | str | None
    namespace: Mapping[str, Any]
    # The case weights by study: as the user asked for them, and the numbers that they came to.
    weighting: Mapping[str, Any]
    case_weights: Mapping[str, Any]

    @classmethod
    def of(cls, model: "PowerPriorModel") -> "Inherited":
        from bambi_ppdcpp.backend.settings import ModelSettings

        analysis = model.analysis
        studies = analysis.inputs.studies.items()
        return cls(
            ModelSettings.of(model, analysis.spec),
            analysis.aligned,
            {k: source.with_other_columns() for k, source in analysis.aligned.studies.items()},
            analysis.method,
            bool(analysis.inputs.single_arm),
            analysis.max_borrowed,
            analysis.design.usage.namespace,
            model.case_weights.studies,
            {k: rows.extra["case_weight"][0] for k, rows in studies if "case_weight" in rows.extra},
        )

    def settings(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments of `simulate`, and the current columns that only a score needs."""
        settings = self.model_settings.overridden(given)
        studies, origins = self._studies(given.get("historical"))
        settings.setdefault("max_borrowed", self.max_borrowed)
        scores = [value for value in self.weighting.values() if isinstance(value, Score)]
        namespace = {k: v for score in scores for k, v in score.usage.namespace.items()}
        namespace |= {**self.namespace, **(given.get("extra_namespace") or {})}
        # The covariates never change, so a score is fitted again only to other rows.
        if "case_weights" not in settings and self.case_weights:
            same_rows = origins == {name: name for name in self.history} and not given.get("looks")
            asked = {
                k: v.settings if isinstance(v, Score) else v for k, v in self.weighting.items()
            }
            remedy = "`case_weights` for it, or case_weights=1 for none"
            settings["case_weights"] = (
                self.case_weights if same_rows else _carried(asked, origins, "case weights", remedy)
            )
        current, needed = self.aligned.current, {plain(k) for s in scores for k in s.usage.columns}
        frame = current.with_other_columns()
        covariates = {name: frame[name].array for name in frame if plain(name) in needed}
        return settings | {"historical": studies, "extra_namespace": namespace}, covariates

    def rules(self, historical: Any) -> dict[str, Any]:
        """Not borrowing, if the trial has controls, and the model's own rule."""
        origins = self._studies(historical)[1]

        def carried(method: Any) -> Any:
            if isinstance(method, Wrapper):
                return method.around(carried(method.rule))
            if not isinstance(method, PerStudy):
                return method
            rules = {k: v.alpha if isinstance(v, Fixed) else v for k, v in method.rules.items()}
            return _carried(rules, origins, "weights", "`rules`")

        unborrowed = {} if self.single_arm else {"none": "none"}
        return unborrowed | {repr(self.method): carried(self.method)}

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
