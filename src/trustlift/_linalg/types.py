"""Type aliases and the one constant that every layer shares."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import sparray, spmatrix
from scipy.sparse.linalg import LinearOperator

Array: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
MatrixLike: TypeAlias = (
    "ArrayLike | sparray[Any, Any] | spmatrix[Any] | LinearOperator[Any]"
)
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Acceleration: TypeAlias = Literal["subspace", "momentum"] | None
EqualityMethod: TypeAlias = Literal["shift", "pge2"]

EPS = float(np.finfo(np.float64).eps)
