"""Copy and pickle a Bambi model, whatever functions its formula, family and priors hold."""

import io
import pickle
from typing import Any

import bambi as bmb
import cloudpickle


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
