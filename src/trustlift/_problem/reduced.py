"""The Lagrangian along the active constraints, as a problem without any."""

import numpy as np

from .._linalg.box import Box
from .._linalg.null_space import NullSpace
from .._linalg.types import Array
from .objective import Objective
from .point import Accuracy, Point
from .problem import Problem
from .scaling import Scaling


def reduced_point(point: Point, y: Array, space: NullSpace) -> Point:
    """The same point, in the independent variables of the `space`."""
    (basis, index), problem = space, point.problem
    function, box, start = problem.nonlinear, problem.box, point.x[index]
    weights, moving = function.weights(y), basis.any(axis=0)
    # The linear constraints are constant along the space, and so are left out.

    def whole(t: Array) -> Array:
        x = point.x + (t - start) @ basis
        return box.clip(x) if box else x

    def value(t: Array) -> float:
        return float(function.weighted_values([whole(t)], weights)[0])

    def gradient(t: Array) -> Array:
        return basis @ np.where(moving, function.gradients([whole(t)], y)[0], 0.0)

    jac = gradient if problem.has_gradients else None
    objective = Objective(value, index.size, jac=jac, eps=problem.eps)
    bounds = Box(box.lower[index], box.upper[index]) if box else None
    reduced = Problem(objective, Scaling(point.lengths[index]), bounds)
    f = float(function.at(point) @ weights)
    return Point(reduced, start, Accuracy.CHECKED, f=f)
