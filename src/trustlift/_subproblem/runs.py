"""Tell apart the runs that build their models from one class."""

import threading
from collections.abc import Callable
from weakref import WeakKeyDictionary

from .._linalg.types import Array
from .chain import Chain


class Runs(threading.local):
    """The latest `Chain` for each thread and each owner of a function.

    SciPy's loop wraps the function in a new object for each run, and passes its method.
    """

    def __init__(self, begin: Callable[[int], Chain]) -> None:
        self._begin = begin
        self._chains: WeakKeyDictionary[object, Chain] = WeakKeyDictionary()

    def chain(self, x: Array, fun: object) -> Chain:
        """The chain that leads to x, or else a new one."""
        owner = getattr(fun, "__self__", Runs)
        try:
            chain = self._chains.get(owner)
        except TypeError:  # it has no hash, or takes no weak reference
            chain = self._chains.get(owner := Runs)
        if chain is None or not chain.leads_to(x):
            chain = self._chains[owner] = self._begin(x.size)
        return chain
