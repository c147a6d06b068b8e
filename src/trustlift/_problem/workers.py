"""Evaluate a function at many points in parallel, with the results of a serial run."""

import copy
import os
import pickle
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from scipy.optimize import OptimizeWarning

from .._linalg.checks import integer

Mapper = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


class Workers(ExitStack):
    """The `workers` option. `shared` is all that a process would have to be sent.

    Processes start on first use, and end when this context does. As in SciPy, what
    cannot be sent is an error only if the gradient has to be `differenced`.
    """

    def __init__(self, workers: Any, shared: object, differenced: bool) -> None:
        super().__init__()
        self._mapper: Mapper | None = workers if callable(workers) else None
        given = workers is not None and not callable(workers)
        self._count = integer(workers, "workers", -1) if given else 1
        self._shared, self._differenced = shared, differenced

    def map(
        self, function: Callable[..., Any], args: tuple[Any, ...], points: list[Any]
    ) -> Iterator[Any]:
        """Each result is a copy, or the exception that the function raised."""
        assert self._mapper is not None
        return iter(self._mapper(partial(_call, function, args), points))

    def ready(self) -> bool:
        """Whether there are workers, starting them if need be."""
        count, self._count = self._count, 1
        if count in (0, 1):
            return self._mapper is not None
        try:
            pickle.dumps(self._shared)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            if self._differenced:
                raise ValueError(
                    f"workers={count} needs fun and args that can be pickled: {error}. "
                    "Define fun at the top of a module, or pass the map of a thread "
                    "pool as workers"
                ) from None
            message = f"workers is ignored, since fun cannot be pickled: {error}"
            warnings.warn(message, OptimizeWarning, stacklevel=2)
            return False
        count = count if count > 0 else os.cpu_count() or 1
        # Unlike a `multiprocessing.Pool`, this one reports a process that dies.
        pool = self.enter_context(ProcessPoolExecutor(count))
        self._mapper = lambda call, points: pool.map(
            call, points, chunksize=len(points) // (4 * count) + 1
        )
        return True

    def __exit__(self, *exception: Any) -> bool:
        self._mapper = None  # the user's own pool may be closed after the run too
        return bool(super().__exit__(*exception))


class Raised:
    """An exception as a value, which no map takes for its own StopIteration."""

    def __init__(self, error: Exception) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        """The most faithful form of the exception that another process can open."""
        error, kind = self.error, type(self.error)
        trace = "".join(traceback.format_exception(error))
        for form in (
            (Raised, (error,)),
            (_rebuilt, (kind, error.args, vars(error))),
            (_rebuilt, (kind, (str(error),), {})),
        ):
            with suppress(Exception):
                pickle.loads(pickle.dumps(form))
                return (*form, trace)
        return Raised, (RuntimeError(f"{kind.__name__}: {error}"),), trace

    def __setstate__(self, trace: str) -> None:
        self.error.__cause__ = RuntimeError(f"in a worker:\n{trace}")


def _rebuilt(kind: type[Exception], args: Any, attributes: Any) -> Raised:
    """Without the constructor, whose arguments need not be `args`."""
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return Raised(error)


def _call(function: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    try:
        return _copied(function(x, *args))
    except Exception as error:
        return Raised(error)


def _copied(result: Any) -> Any:
    """The function may write its next result over any part of this one."""
    if isinstance(result, tuple | list):
        return [_copied(each) for each in result]
    if hasattr(result, "detach"):
        return result.detach().clone()
    return copy.copy(result)
