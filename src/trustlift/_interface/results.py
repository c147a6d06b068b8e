"""The types of a result. Stored results name `InverseHessian`, so it must stay here."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg.types import Array

_Result: Any = OptimizeResult  # a dict, though the stubs hide that


class InverseHessian(np.ndarray):  # type: ignore[type-arg,unused-ignore]
    """An array with the methods that programs call on L-BFGS-B's `hess_inv`."""

    def todense(self) -> Array:
        return np.array(self)

    def matvec(self, v: Any) -> Any:
        return np.asarray(self) @ v

    matmat = matvec

    def __array_wrap__(
        self, array: Any, context: Any = None, scalar: bool = False, /
    ) -> Any:
        array = np.asarray(array)
        return array if array.ndim else array[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class CutShortResult(_Result):  # type: ignore[misc]
    """A result whose `hess_inv` is bought when it is first read.

    Printing does not read it. Copying and pickling do, unless `maxfun` is `binding`.
    """

    def __init__(
        self, fields: dict[str, Any], buy: Callable[[], Array], binding: bool
    ) -> None:
        super().__init__(**fields)
        self.__dict__.update(_buy=buy, _binding=binding)

    def __missing__(self, key: str) -> Any:
        if not self._is_due(key):
            raise KeyError(key)
        value = self[key] = self.__dict__["_buy"]()
        del self.__dict__["_buy"]
        return value

    def __contains__(self, key: object) -> bool:
        return self._is_due(key) or super().__contains__(key)

    def get(self, key: str, default: Any = None, /) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def pop(self, key: str, /, *default: Any) -> Any:
        self.get(key)
        return super().pop(key, *default)

    def __delitem__(self, key: str) -> None:
        if self._is_due(key):
            del self.__dict__["_buy"]
            super().pop(key, None)
        else:
            super().__delitem__(key)

    def __iter__(self) -> Iterator[str]:
        listed = self._is_due("hess_inv") and not self.__dict__["_binding"]
        return iter(dict.fromkeys([*super().keys(), *["hess_inv"] * listed]))

    def __len__(self) -> int:
        return len(self.keys())

    def __repr__(self) -> str:
        return repr(_Result(super().items()))

    def keys(self) -> Any:
        return dict.fromkeys(iter(self)).keys()

    def items(self) -> Any:
        return self.copy().items()

    def values(self) -> Any:
        return self.copy().values()

    def copy(self) -> Any:
        return {key: self[key] for key in self}

    def __reduce_ex__(self, protocol: Any) -> Any:
        public = {key: value for key, value in vars(self).items() if key[0] != "_"}
        return OptimizeResult, (self.copy(),), public

    def _is_due(self, key: object) -> bool:
        return key == "hess_inv" and "_buy" in self.__dict__
