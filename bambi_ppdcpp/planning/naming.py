"""The parameters that one trial can estimate, under the names that the whole run uses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from bambi_ppdcpp.arrays.rows import Array
from bambi_ppdcpp.messages import find_scalar


class NotEstimable(Exception):
    def __init__(self, name: str):
        super().__init__(
            f"The coefficient {name!r} cannot be estimated: its term is constant in the current "
            "data, lacks a level there, or is collinear with others."
        )


@dataclass(frozen=True)
class Names:
    coefficients: tuple[str, ...]
    kept: tuple[int, ...]  # the coefficients that the trial's draws hold, before the shape
    lost: frozenset[str] = frozenset()  # those that would mean something else, or nothing
    shape: str | None = None

    @classmethod
    def of(cls, coefficients: Sequence[str], shape: str | None = None) -> "Names":
        return cls(tuple(coefficients), tuple(range(len(coefficients))), shape=shape)

    def only(self, kept: Sequence[int], meaningful: Array) -> "Names":
        lost = (name for name, fine in zip(self.coefficients, meaningful, strict=True) if not fine)
        return replace(self, kept=tuple(map(int, kept)), lost=frozenset(lost))

    def column(self, name: str) -> int:
        """Where the draws hold the parameter that `name` means."""
        labels = [*self.coefficients, self.shape] if self.shape else self.coefficients
        label = find_scalar(name, labels)
        if label in self.lost:
            raise NotEstimable(label)
        if label != self.shape:
            return self.kept.index(self.coefficients.index(label))
        return len(self.kept)


@dataclass(frozen=True, eq=False)
class NamedDraws(Mapping[str, Array]):
    """What a callable criterion reads. Asking for what the trial cannot estimate fails it."""

    draws: Array
    names: Names

    def __getitem__(self, name: str) -> Array:
        try:
            return self.draws[..., self.names.column(name)]
        except ValueError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.names.coefficients)

    def __len__(self) -> int:
        return len(self.names.coefficients)
