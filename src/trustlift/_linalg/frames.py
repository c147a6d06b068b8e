"""The coordinates of a subproblem: the free variables, each in a unit of its own."""

from typing import Any

import numpy as np
from scipy import sparse

from .matrices import Matrix, scaled, submatrix
from .types import Array, Mask


class Frame:
    """z stands for the step `unit`·z in the `free` variables, and 0 in the others.

    None means all of the variables, or a unit of 1. Where nothing is to be done, the
    maps return their argument itself.
    """

    def __init__(self, n: int, free: Mask | None, unit: Array | None) -> None:
        self.n, self.free, self.units = n, free, unit
        self.index = None if free is None or free.all() else np.flatnonzero(free)
        self.size = n if self.index is None else self.index.size
        self.unit = None if unit is None else self.restrict(unit)

    def restrict(self, v: Array) -> Array:
        return v if self.index is None else v.take(self.index)

    def extend(self, v: Array) -> Array:
        if self.index is None:
            return v
        whole = np.zeros(self.n)
        whole[self.index] = v
        return whole

    def gradient_in(self, g: Array) -> Array:
        return self.restrict(g) if self.unit is None else self.restrict(g) * self.unit

    def gradient_out(self, w: Array) -> Array:
        return self.extend(w if self.unit is None else w / self.unit)

    def step_in(self, p: Array) -> Array:
        return self.restrict(p) if self.unit is None else self.restrict(p) / self.unit

    def step_out(self, z: Array) -> Array:
        return self.extend(z if self.unit is None else z * self.unit)

    def matrix(self, whole: Matrix, shift: Array | None = None) -> Matrix:
        """A Hessian in these coordinates, plus diag(`shift`). Sparse stays sparse."""
        part: Any = whole if self.index is None else submatrix(whole, self.index)
        unit, dense = self.unit, isinstance(part, np.ndarray)
        if unit is not None and dense:
            part = part * unit * unit[:, None]
        elif unit is not None:
            part = scaled(part, unit, unit)
        if shift is not None:
            part = part + (np.diag(shift) if dense else sparse.diags_array(shift))
        return np.asfortranarray(part) if dense else sparse.csr_array(part)


class TangentFrame(Frame):
    """The `free` variables are the independent ones of a null space, and each row of
    its `basis` moves the others along with one of them.
    """

    def __init__(self, basis: Array, free: Mask, unit: Array | None) -> None:
        super().__init__(free.size, free, unit)
        self.basis = basis

    def gradient_in(self, g: Array) -> Array:
        reduced: Array = self.basis @ g
        return reduced if self.unit is None else reduced * self.unit

    def step_out(self, z: Array) -> Array:
        step: Array = (z if self.unit is None else z * self.unit) @ self.basis
        return step
