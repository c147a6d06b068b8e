"""The live table of `disp`."""

import time

from .._minimize.iterate import Iterate
from .._problem.problem import Problem

# A row shows that work goes on, after so many gradients and products, or seconds.
_SILENT_PASSES, _SILENT_SECONDS = 100, 5.0


class Table:
    def __init__(self, problem: Problem) -> None:
        self._objective, self._constrained = problem.objective, bool(problem.m)
        self._passes, self._time = 0.0, time.perf_counter()

    def print_header(self) -> None:
        print(
            f"{'iter':>5} {'f':>16} {'|g|':>10} {'radius':>10} {'ratio':>10} "
            f"{'nfev':>8} {'njev':>8} {'nhev':>8}  step"
            + "      violation"
            * self._constrained
        )

    def print_iteration(
        self, iterate: Iterate, state: dict[str, float], optimality: float
    ) -> None:
        step = "accepted" if iterate.accepted else "rejected"
        self._print_row(
            f"{iterate.nit:5d} {state['fun']:16.8e} {optimality:10.2e} "
            f"{state['trust_radius']:10.2e} {iterate.ratio:10.3g}",
            f"{step} {state['constr_violation']:10.2e}" if self._constrained else step,
        )

    def show_progress(self, task: str) -> None:
        """With a row of the calls alone, if the latest row is old."""
        if (
            self._objective.passes >= self._passes + _SILENT_PASSES
            or time.perf_counter() >= self._time + _SILENT_SECONDS
        ):
            self._print_row("", task)

    def _print_row(self, before: str, after: str) -> None:
        objective = self._objective
        calls = f"{objective.nfev:8d} {objective.njev:8d} {objective.nhev:8d}"
        print(f"{before:55} {calls}  {after}", flush=True)
        self._passes, self._time = objective.passes, time.perf_counter()
