"""Weighted least squares and row spaces, for batches of designs of any rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows, select_trials

# On scaled columns, a singular value below this share of the largest is zero.
RANK_TOLERANCE = 1e-11


def matvec(matrix: Array, vector: Array) -> Array:
    """Batched matrix-vector product."""
    return np.einsum("...ij,...j->...i", matrix, vector)


def sum_squares(values: Array) -> Array:
    return np.einsum("...i,...i->...", values, values)


def triangular_factor(matrix: Array) -> Array:
    """The square R with RᵀR = AᵀA."""
    rows, columns = matrix.shape[-2:]
    step = max(1024, 4 * columns)
    if rows > 4 * step:  # factor a tall matrix in pieces that fit in the cache
        pieces = [triangular_factor(matrix[..., i : i + step, :]) for i in range(0, rows, step)]
        return triangular_factor(np.concatenate(pieces, axis=-2))
    if rows < columns:
        padding = np.zeros((*matrix.shape[:-2], columns - rows, columns))
        matrix = np.concatenate([matrix, padding], axis=-2)
    return np.linalg.qr(matrix, mode="r")


def column_scale(*designs: Array) -> Array:
    """Each column's largest root mean square in any design, so that units do not matter."""
    scale = np.zeros(1)
    for X in designs:
        scale = np.maximum(scale, np.sqrt(np.einsum("...ij,...ij->...j", X, X) / X.shape[-2]))
    return np.where(scale > 0, scale, 1.0)


@dataclass(frozen=True)
class RowSpace:
    """The row space of a weighted design X."""

    root: Array  # root @ rootᵀ is a generalised inverse of XᵀWX
    null: Array  # orthonormal directions that X cannot see, on scaled columns; zeros elsewhere
    volume: Array  # the log of the product of the non-zero singular values, on scaled columns
    rank: Array
    tolerance: Array  # the share of a row's length that rounding alone may leave outside
    scale: Array

    @classmethod
    def of(cls, X: Array, weight: Array, scale: Array) -> "RowSpace":
        weighted = X if np.all(weight == 1) else X * np.sqrt(weight)[..., None]
        return cls.from_triangular_factor(triangular_factor(weighted), scale)

    @classmethod
    def from_triangular_factor(cls, R: Array, scale: Array) -> "RowSpace":
        """Invert R where that is plainly safe, and take the slower SVD for the rest."""
        R = R / scale[..., None, :]
        shape, p = R.shape[:-2], R.shape[-1]
        R = R.reshape(int(np.prod(shape)), p, p)
        diagonal = np.diagonal(R, axis1=1, axis2=2)
        size = np.sqrt(sum_squares(R).sum(axis=-1))
        safe = np.all(np.abs(diagonal) > 1e-6 * size[:, None], axis=-1)
        root = np.linalg.inv(
            np.where(safe[:, None, None], R * np.sign(diagonal)[..., None], np.eye(p))
        )
        safe &= size * np.sqrt(sum_squares(root).sum(axis=-1)) < 1e8
        null, singular = np.zeros_like(root), np.abs(diagonal)
        if not safe.all():
            _, values, Vt = np.linalg.svd(R[~safe])
            seen = values > RANK_TOLERANCE * values[:, :1]
            root[~safe] = Vt.mT * (seen / np.where(seen, values, 1))[:, None, :]
            null[~safe], singular[~safe] = Vt.mT * ~seen[:, None, :], values * seen
        condition = size * np.sqrt(sum_squares(root).sum(axis=-1))
        return cls(
            root.reshape(*shape, p, p) / scale[..., None],
            null.reshape(*shape, p, p),
            np.log(np.where(singular > 0, singular, 1)).sum(axis=-1).reshape(shape),
            np.count_nonzero(singular, axis=-1).reshape(shape),
            np.maximum(RANK_TOLERANCE, 1e-13 * condition).reshape(shape),
            scale,
        )

    def contains(self, X: Array) -> Array:
        if not self.null.any():
            return np.ones((1,) * (X.ndim - 2) + X.shape[-2:-1], dtype=bool)
        scaled = X / self.scale[..., None, :]
        return sum_squares(scaled @ self.null) <= self.tolerance[..., None] ** 2 * sum_squares(
            scaled
        )

    def leverage(self, X: Array) -> Array:
        """xᵀ(XᵀWX)⁺x for each row x. It has a meaning for rows in the space only."""
        return sum_squares(X @ self.root)


@dataclass(frozen=True)
class SufficientStatistics:
    """All that a Gaussian linear model needs of weighted rows, however many they are."""

    R: Array  # (..., p + 1, p + 1): the triangle of [X, y]
    count: Array  # the sum of the weights
    log_sigma: Array  # the weighted sum of log σ, where a known σ was divided out

    @classmethod
    def of(cls, rows: Rows, alpha: Array, ones: int = 0) -> "SufficientStatistics":
        """Reduce rows with weights (trials, rows), or (trials, 1) if they all have the same.

        The design gains `ones` columns of ones.
        """
        if np.all(alpha == alpha[:, :1]):
            if (key := f"sufficient {ones}") not in rows.cache:
                rows.cache[key] = cls._reduce(rows, rows.weight, ones)
            return rows.cache[key].power(alpha[:, 0])
        return cls._reduce(rows, alpha * rows.weight, ones)

    @classmethod
    def with_constants(cls, rows: Rows, alpha: Array, values: Array) -> "SufficientStatistics":
        """With more columns, which hold `values` in every row. Only `total` makes R square."""
        own = cls.of(rows, alpha, ones=1)
        X, one, y = own.R[..., :-2], own.R[..., -2:-1], own.R[..., -1:]
        return cls(np.concatenate([X, one * values, y], axis=-1), own.count, own.log_sigma)

    @classmethod
    def _reduce(cls, rows: Rows, weight: Array, ones: int) -> "SufficientStatistics":
        shape, p = (
            np.broadcast_shapes(rows.X.shape[:-1], rows.y.shape, weight.shape),
            rows.X.shape[-1],
        )
        both = np.empty((*shape, p + ones + 1))
        both[..., :p], both[..., p:-1], both[..., -1] = rows.X, 1, rows.y - rows.offset
        if np.any(weight != 1):
            both *= np.sqrt(weight)[..., None]
        count = np.broadcast_to(weight.sum(axis=-1), shape[:-1])
        return cls(triangular_factor(both), count, np.zeros_like(count))

    def divided(self, sigma: float | None) -> "SufficientStatistics":
        """With a known σ divided out."""
        if sigma is None:
            return self
        return SufficientStatistics(self.R / sigma, self.count, self.count * np.log(sigma))

    def power(self, alpha: Array) -> "SufficientStatistics":
        """The same rows with every weight multiplied by `alpha`, one number per trial."""
        root = np.sqrt(alpha)[..., None, None]
        return SufficientStatistics(self.R * root, self.count * alpha, self.log_sigma * alpha)

    def select(self, trials: Array) -> "SufficientStatistics":
        return SufficientStatistics(
            *(select_trials(v, trials) for v in (self.R, self.count, self.log_sigma))
        )

    @classmethod
    def total(cls, pieces: Sequence["SufficientStatistics"]) -> "SufficientStatistics":
        if len(pieces) == 1 and pieces[0].R.shape[-2] == pieces[0].R.shape[-1]:
            return pieces[0]
        R = triangular_factor(concat_rows([piece.R for piece in pieces]))
        count, log_sigma = np.zeros((2, len(R)))
        for piece in pieces:
            count, log_sigma = count + piece.count, log_sigma + piece.log_sigma
        return cls(R, count, log_sigma)


@dataclass(frozen=True)
class LeastSquares:
    """A weighted least-squares fit. Degrees of freedom use the rank."""

    coef: Array
    rss: Array
    df: Array
    space: RowSpace
    perfect: Array  # the residuals are zero, up to rounding

    @classmethod
    def of(
        cls, data: SufficientStatistics, scale: Array, space: RowSpace | None = None
    ) -> "LeastSquares":
        """Fit, reusing the design's row space if it is already known."""
        RX, Ry = data.R[..., :-1], data.R[..., -1]
        space = space or RowSpace.from_triangular_factor(RX[..., :-1, :], scale)
        basis = RX @ space.root
        coef, residual = np.zeros(1), Ry
        for _ in range(2):  # the second pass recovers the digits that a poor condition costs
            coef = coef + matvec(space.root, matvec(basis.mT, residual))
            residual = Ry - matvec(RX, coef)
        rss = sum_squares(residual)
        return cls(coef, rss, data.count - space.rank, space, rss <= 1e-24 * sum_squares(Ry))

    @property
    def variance(self) -> Array:
        """The residual variance s², or NaN where there is none."""
        usable = (self.df > 0) & ~self.perfect
        return np.where(usable, self.rss, np.nan) / np.where(usable, self.df, 1)

    def predict(self, X: Array) -> Array:
        return matvec(X, self.coef)
