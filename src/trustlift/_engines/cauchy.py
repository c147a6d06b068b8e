"""The Cauchy point: the least that any step has to achieve."""

from .._linalg.blas import dot
from .interface import Step, Subproblem


def at_least_cauchy(problem: Subproblem, step: Step, radius: float) -> Step:
    """Replace the point of `step` by the best one along −g, if that is better."""
    g_norm, direction = problem.metric.normalize(-problem.g)
    if g_norm == 0:
        return step
    curvature = dot(direction, problem.H(direction))
    hits_boundary = problem.equality or curvature * radius <= g_norm
    length = radius if hits_boundary else g_norm / curvature
    value = length * (0.5 * length * curvature - g_norm)
    if value < step.value:
        step.x, step.value, step.length = length * direction, value, length
        step.multiplier = g_norm / radius - curvature if hits_boundary else 0.0
        step.hits_boundary, step.hard_case = hits_boundary, False
    return step
