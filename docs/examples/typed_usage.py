"""A script that passes `mypy --strict`, with `scipy-stubs` installed."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator

from trustlift import PG2Subproblem, TRSResult, TRSSubproblem, solve_trs, trust_pg2

Vector = NDArray[np.float64]


def fun(x: Vector) -> float:
    return float(np.sum(x**4 - x**2))


def jac(x: Vector) -> Vector:
    return 4 * x**3 - 2 * x


def hessp(x: Vector, p: Vector) -> Vector:
    return (12 * x**2 - 2) * p


minimum = minimize(fun, np.zeros(3), jac=jac, hessp=hessp, method=trust_pg2)
print(minimum.fun, minimum.success)

H = np.diag([-1.0, 2.0])
result: TRSResult = solve_trs(H, [0.0, 1.0], radius=2.0)
result = solve_trs(sparse.csr_array(H), [0.0, 1.0], warm_start=result)
result = solve_trs(aslinearoperator(H), np.ones(2), equality=True)
step: Vector = result.x
lower_bound: float = result.fun - result.gap
print(step, lower_bound)

model: TRSSubproblem = PG2Subproblem(np.zeros(3), fun, jac, None, hessp)
print(model(model.solve(0.5)[0]))
