"""New data on their way to Bambi's `predict`, from the user or from `bambi.interpret`."""

import copy
from collections.abc import Collection
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
from formulae.terms import Call, Variable

from bambi_ppdcpp.backend.versions import LEGACY, Result, get_group, regressions, set_group
from bambi_ppdcpp.data.new_data import NEW
from bambi_ppdcpp.data.source import as_frame, find
from bambi_ppdcpp.design import Design
from bambi_ppdcpp.design.terms import append_rows


class PredictingModel(bmb.Model):
    """Reads new data through the model's `design`."""

    design: Design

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
        if data is None:
            return super().predict(idata, kind, None, *args, **kwargs)
        design = self.design
        frame = design.predictors(data, trials=kind == "response")
        try:
            return super().predict(idata, kind, frame, *args, **kwargs)
        except KeyError as error:  # only Bambi knows which columns these arguments call for
            if error.args[0] in set(design.current) - set(frame):
                find(error.args[0], as_frame(data, NEW), NEW, design.usage.columns)
            raise

    def _compute_likelihood_params(
        self, idata: Result, data: Any = None, *args: Any, **kwargs: Any
    ) -> Result:
        # A function such as B() or C() codes by the levels present, so it is shown them all.
        compute = super()._compute_likelihood_params
        if data is None or not len(witnesses := self.design.witnesses):
            return compute(idata, data, *args, **kwargs)
        shown = [name for name in witnesses if name in data]
        idata = compute(idata, append_rows(witnesses[shown], data), *args, **kwargs)
        posterior = get_group(idata, "posterior")
        assert posterior is not None
        own = posterior.isel(__obs__=slice(len(witnesses), None))
        set_group(idata, "posterior", own.assign_coords(__obs__=np.arange(len(data))))
        return idata


def show_as_flags(model: bmb.Model, names: Collection[str]) -> None:
    """Have `bambi.interpret` set false against true in these columns, which hold 0 and 1.

    It would set a whole number's neighbours against each other. The coefficients stay as they are.
    """
    if LEGACY:  # it contrasts only the levels present, but turns a column of ones into 0 and 1
        names = [name for name in names if not model.data[name].all()]
    levels = pd.Index([0, 1], dtype=object)  # as objects, they also match False and True
    for name in names:
        model.data[name] = pd.Categorical.from_codes(model.data[name].to_numpy(int), levels)
    if not LEGACY:
        return
    # Bambi 0.17 asks the formula's terms what is a factor, and not the data.
    for component in regressions(model).values():
        terms = component.design.common.terms if component.design.common else {}
        for key, term in terms.items():
            if hasattr(term, "components") and term.var_names & set(names):
                terms[key] = copy.copy(term)
                terms[key].components = [_flagged(part, names) for part in term.components]


class _FlagVariable(Variable):
    def eval_new_data(self, data_mask: pd.DataFrame) -> Any:
        return np.asarray(data_mask[self.name])


class _FlagCall(Call):
    def eval_new_data(self, data_mask: pd.DataFrame) -> Any:
        return np.asarray(self.call.eval(data_mask, self.env))


def _flagged(part: Any, names: Collection[str]) -> Any:
    """A copy that calls itself a factor, and is still evaluated as numbers."""
    if part.kind != "numeric" or not part.var_names & set(names):
        return part
    part = copy.copy(part)
    part.__class__ = _FlagCall if isinstance(part, Call) else _FlagVariable
    part.kind = "categoric"
    return part
