"""Weighted least squares and row spaces, for a batch of design matrices of any rank.

Weighted least squares minimises Σ wᵢ (yᵢ − xᵢᵀβ)², and its solution is β̂ = (XᵀWX)⁺ XᵀWy. It is
computed here by the QR decomposition, in three steps:

1. `SufficientStatistics` reduces the rows to the triangular factor of W^½ [X, y].
2. `RowSpace` finds the rank of X, a generalised inverse of XᵀWX, and the null space of X.
3. `LeastSquares` solves for β̂ and the residual sum of squares.

Rank deficiency is the usual case, because historical controls have a treatment column of zeros.
xᵀβ is then estimable only if x lies in the row space of X, which is how `congruence` decides
whether a row is comparable. Ranks are judged on scaled columns, so that units do not matter.

Leading axes, written "...", are batch axes, and p is the number of columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bambi_ppdcpp.arrays.rows import Array, Rows, concat_rows, select_trials

# On scaled columns, a singular value below this fraction of the largest is taken to be zero.
RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class SufficientStatistics:
    """The sufficient statistics of weighted rows in a Gaussian linear model.

    RᵀR = [X, y]ᵀ W [X, y], where y is the outcome less its offset. So R holds XᵀWX, XᵀWy and yᵀWy,
    without the loss of precision that comes from forming those products.
    """

    R: Array  # (..., p + 1, p + 1), upper triangular
    count: Array  # Σ wᵢ
    log_sigma: Array  # Σ wᵢ log σᵢ if the rows were divided by a known σ, and otherwise 0

    @classmethod
    def of(cls, rows: Rows, alpha: Array, ones: int = 0) -> "SufficientStatistics":
        """Reduce rows whose weights are `alpha` × `rows.weight`.

        `alpha` is (trials, rows), or (trials, 1) if it is the same for every row. In that case the
        factorisation is cached on `rows` and only rescaled. X gains `ones` columns of ones.
        """
        if np.all(alpha == alpha[:, :1]):
            key = f"sufficient {ones}"
            if key not in rows.cache:
                rows.cache[key] = cls._reduce(rows, rows.weight, ones)
            return rows.cache[key].power(alpha[:, 0])
        return cls._reduce(rows, alpha * rows.weight, ones)

    @classmethod
    def with_constants(cls, rows: Rows, alpha: Array, values: Array) -> "SufficientStatistics":
        """Like `of`, with extra columns in X that hold `values` in every row.

        A constant column is a multiple of a column of ones, so one factorisation serves any
        `values`. The resulting R is not square or triangular until it has passed through `total`.
        """
        reduced = cls.of(rows, alpha, ones=1)
        X, ones, y = np.split(reduced.R, [-2, -1], axis=-1)
        return cls(np.concatenate([X, ones * values, y], axis=-1), reduced.count, reduced.log_sigma)

    @classmethod
    def _reduce(cls, rows: Rows, weight: Array, ones: int) -> "SufficientStatistics":
        shape = np.broadcast_shapes(rows.X.shape[:-1], rows.y.shape, weight.shape)
        p = rows.X.shape[-1]
        augmented = np.empty((*shape, p + ones + 1))
        augmented[..., :p] = rows.X
        augmented[..., p:-1] = 1
        augmented[..., -1] = rows.y - rows.offset
        if np.any(weight != 1):
            augmented *= np.sqrt(weight)[..., None]
        count = np.broadcast_to(weight.sum(axis=-1), shape[:-1])
        return cls(triangular_factor(augmented), count, np.zeros_like(count))

    @classmethod
    def total(cls, pieces: Sequence["SufficientStatistics"]) -> "SufficientStatistics":
        """Pool the statistics of several data sets."""
        if len(pieces) == 1 and pieces[0].R.shape[-2] == pieces[0].R.shape[-1]:
            return pieces[0]
        R = triangular_factor(concat_rows([piece.R for piece in pieces]))
        count, log_sigma = np.zeros((2, len(R)))
        for piece in pieces:
            count = count + piece.count
            log_sigma = log_sigma + piece.log_sigma
        return cls(R, count, log_sigma)

    def standardised(self, sigma: float | None) -> "SufficientStatistics":
        """Divide X and y by a known σ, so that the errors have variance 1. None changes nothing."""
        if sigma is None:
            return self
        return SufficientStatistics(self.R / sigma, self.count, self.count * np.log(sigma))

    def power(self, alpha: Array) -> "SufficientStatistics":
        """Raise the likelihood to the power `alpha`, (trials,), which multiplies every weight."""
        root = np.sqrt(alpha)[..., None, None]
        return SufficientStatistics(self.R * root, self.count * alpha, self.log_sigma * alpha)

    def select(self, trials: Array) -> "SufficientStatistics":
        arrays = (self.R, self.count, self.log_sigma)
        return SufficientStatistics(*(select_trials(values, trials) for values in arrays))


@dataclass(frozen=True)
class RowSpace:
    """The row space and the null space of a weighted design matrix W^½ X."""

    root: Array  # (..., p, p): root @ rootᵀ is a generalised inverse of XᵀWX
    # (..., p, p): an orthonormal basis of the null space, on scaled columns. The remaining columns
    # are zero, so that designs of different ranks fit in one array.
    null: Array
    log_volume: Array  # the sum of the logs of the non-zero singular values, on scaled columns
    rank: Array
    tolerance: Array  # the fraction of a row's norm that rounding alone may put in the null space
    scale: Array  # (..., p): the divisor of each column

    @classmethod
    def of(cls, X: Array, weight: Array, scale: Array) -> "RowSpace":
        weighted = X if np.all(weight == 1) else X * np.sqrt(weight)[..., None]
        return cls.from_triangular_factor(triangular_factor(weighted), scale)

    @classmethod
    def from_triangular_factor(cls, R: Array, scale: Array) -> "RowSpace":
        """Invert each R that is well conditioned, and take the slower SVD of the others."""
        R = R / scale[..., None, :]
        batch_shape, p = R.shape[:-2], R.shape[-1]
        R = R.reshape(int(np.prod(batch_shape)), p, p)
        diagonal = np.diagonal(R, axis1=1, axis2=2)
        norm = _frobenius_norm(R)

        # Making the diagonal positive removes the arbitrary signs of the QR decomposition. The
        # identity replaces a nearly singular R, which would make the whole batch's inversion fail.
        invertible = np.all(np.abs(diagonal) > 1e-6 * norm[:, None], axis=-1)
        root = np.linalg.inv(
            np.where(invertible[:, None, None], R * np.sign(diagonal)[..., None], np.eye(p))
        )
        invertible &= norm * _frobenius_norm(root) < 1e8
        null = np.zeros_like(root)
        singular = np.abs(diagonal)  # not the singular values, but their product is the same

        if not invertible.all():
            _, values, Vt = np.linalg.svd(R[~invertible])
            nonzero = values > RANK_TOLERANCE * values[:, :1]
            root[~invertible] = Vt.mT * (nonzero / np.where(nonzero, values, 1))[:, None, :]
            null[~invertible] = Vt.mT * ~nonzero[:, None, :]
            singular[~invertible] = values * nonzero

        condition_number = norm * _frobenius_norm(root)
        log_volume = np.log(np.where(singular > 0, singular, 1)).sum(axis=-1)
        return cls(
            root=root.reshape(*batch_shape, p, p) / scale[..., None],
            null=null.reshape(*batch_shape, p, p),
            log_volume=log_volume.reshape(batch_shape),
            rank=np.count_nonzero(singular, axis=-1).reshape(batch_shape),
            tolerance=np.maximum(RANK_TOLERANCE, 1e-13 * condition_number).reshape(batch_shape),
            scale=scale,
        )

    def contains(self, X: Array) -> Array:
        """Whether each row x of `X` lies in the row space, so that xᵀβ is estimable."""
        if not self.null.any():
            return np.ones((1,) * (X.ndim - 2) + X.shape[-2:-1], dtype=bool)
        scaled = X / self.scale[..., None, :]
        in_null_space = sum_squares(scaled @ self.null)
        return in_null_space <= self.tolerance[..., None] ** 2 * sum_squares(scaled)

    def leverage(self, X: Array) -> Array:
        """xᵀ(XᵀWX)⁺x for each row x of the argument. It is meaningful only in the row space."""
        return sum_squares(X @ self.root)


@dataclass(frozen=True)
class LeastSquares:
    """A weighted least-squares fit."""

    coef: Array  # β̂, (..., p)
    rss: Array  # the residual sum of squares, Σ wᵢ (yᵢ − xᵢᵀβ̂)²
    df: Array  # the residual degrees of freedom, Σ wᵢ − rank(X)
    space: RowSpace
    perfect: Array  # whether the residuals are zero, up to rounding

    @classmethod
    def of(
        cls, data: SufficientStatistics, scale: Array, space: RowSpace | None = None
    ) -> "LeastSquares":
        """Fit, reusing the design's row space if it is already known."""
        RX, Ry = data.R[..., :-1], data.R[..., -1]
        space = space or RowSpace.from_triangular_factor(RX[..., :-1, :], scale)
        basis = RX @ space.root  # orthonormal, and spanning the columns of RX
        coef, residual = np.zeros(1), Ry
        # The second pass is iterative refinement, which recovers digits lost to ill-conditioning.
        for _ in range(2):
            coef = coef + matvec(space.root, matvec(basis.mT, residual))
            residual = Ry - matvec(RX, coef)
        rss = sum_squares(residual)
        return cls(coef, rss, data.count - space.rank, space, rss <= 1e-24 * sum_squares(Ry))

    @property
    def variance(self) -> Array:
        """s² = rss / df. It is NaN for a perfect fit, or with no residual degrees of freedom."""
        estimable = (self.df > 0) & ~self.perfect
        return np.where(estimable, self.rss, np.nan) / np.where(estimable, self.df, 1)

    def predict(self, X: Array) -> Array:
        return matvec(X, self.coef)


def triangular_factor(matrix: Array) -> Array:
    """The square upper-triangular R of the QR decomposition of A, so that RᵀR = AᵀA."""
    rows, columns = matrix.shape[-2:]
    step = max(1024, 4 * columns)
    if rows > 4 * step:  # tall-skinny QR: factor pieces that fit in the cache, then their factors
        pieces = [triangular_factor(matrix[..., i : i + step, :]) for i in range(0, rows, step)]
        return triangular_factor(np.concatenate(pieces, axis=-2))
    if rows < columns:
        padding = np.zeros((*matrix.shape[:-2], columns - rows, columns))
        matrix = np.concatenate([matrix, padding], axis=-2)
    return np.linalg.qr(matrix, mode="r")


def column_scale(*designs: Array) -> Array:
    """Each column's largest root mean square in any of the designs, or 1 if it is all zero."""
    scale = np.zeros(1)
    for X in designs:
        scale = np.maximum(scale, np.sqrt(np.einsum("...ij,...ij->...j", X, X) / X.shape[-2]))
    return np.where(scale > 0, scale, 1.0)


def matvec(matrix: Array, vector: Array) -> Array:
    """The batched matrix-vector product of (..., m, n) and (..., n)."""
    return np.einsum("...ij,...j->...i", matrix, vector)


def times_draws(matrix: Array, draws: Array) -> Array:
    """`matrix`, (..., m, p), times each of the `draws`, (..., draws, p): (..., draws, m).

    NumPy is several times slower when the axis that is contiguous in memory is short, as that of
    the parameters is. So the result is stored along the longer of its last two axes, and
    elementwise operations on it keep that order.
    """
    if draws.shape[-2] > matrix.shape[-2]:
        return (matrix @ draws.mT).mT
    return draws @ matrix.mT


def sum_squares(values: Array) -> Array:
    """The sum of squares over the last axis."""
    return np.einsum("...i,...i->...", values, values)


def log_product(values: Array) -> Array:
    """Σ log(values) over the last axis, by one logarithm unless the product is out of range."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        product = np.prod(values, axis=-1)
    if np.all((product > 1e-150) & (product < 1e150)):
        return np.log(product)
    return np.log(values).sum(axis=-1)


def _frobenius_norm(matrix: Array) -> Array:
    return np.sqrt(sum_squares(matrix).sum(axis=-1))
