"""Pass the iterations of a subproblem solve to the user's callback."""

from collections.abc import Callable
from typing import TypeAlias

from scipy.optimize import OptimizeResult

from .._engines.interface import Observer, Progress
from .._linalg.operators import Operator

Callback: TypeAlias = Callable[[OptimizeResult], object]


def as_observer(callback: Callback | None, H: Operator) -> Observer | None:
    if callback is None:
        return None
    if not callable(callback):
        raise ValueError(f"callback must be callable, got {callback!r}")

    def observe(progress: Progress) -> bool:
        step, lifted = progress
        report = {
            "x": step.x.copy(),
            "fun": step.value,
            "nit": step.nit,
            "nhev": H.count,
        }
        if lifted is not None:
            report["lifted_x"], report["lifted_y"] = lifted.x.copy(), lifted.y
            report["lifted_fun"] = lifted.value
        try:
            callback(OptimizeResult(**report))
        except StopIteration:
            return True
        return False

    return observe
