"""A run that is told to stop spends no more; and the habits of BFGS and L-BFGS-B."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, Recorded, run
from scipy.optimize import OptimizeResult, rosen, rosen_der, rosen_hess

X0 = np.resize([-1.2, 1], 4)


def stop(x):
    raise StopIteration


@pytest.mark.parametrize("form", ["fun", "jac", "hessp", "hess"])
@pytest.mark.parametrize("workers", [None, map])
@pytest.mark.parametrize("maxfun", [0, 1, 3, 7, 20])
def test_maxfun_is_never_exceeded(maxfun, workers, form):
    problem = Recorded(ROSENBROCK, form)
    result = run(problem.functions, X0, maxfun=maxfun, workers=workers, hess_inv=True)
    pickle.dumps(result)
    assert result.nfev == len(problem.points["fun"]) <= maxfun
    assert (result.success, result.status) == (False, 1)
    assert not maxfun or rosen(X0) >= result.fun == rosen(result.x)


def test_a_run_that_is_cut_short_buys_its_hess_inv_when_it_is_read():
    problem = Recorded(ROSENBROCK, "fun")
    result = run(problem.functions | {"callback": stop}, np.full(30, 1.02))
    assert "hess_inv" in result
    assert "status" in repr(result)
    assert len(problem.points["fun"]) == result.nfev < 30**2 / 2  # so no Hessian
    assert_allclose(result.hess_inv @ rosen_hess(result.x), np.eye(30), atol=1e-3)
    spent = len(problem.points["fun"])
    assert result["hess_inv"] is result.get("hess_inv")
    assert len(problem.points["fun"]) == spent


@pytest.mark.parametrize("clone", [dict, copy.deepcopy, lambda r: {**r}])
def test_a_copy_of_such_a_result_is_whole(clone):
    eager = run({"fun": rosen}, X0, maxiter=2, hess_inv=True)
    cloned = clone(run({"fun": rosen}, X0, maxiter=2))
    assert type(cloned) in (dict, OptimizeResult)
    assert_array_equal(cloned["hess_inv"], eager.hess_inv)


def test_no_hess_inv_is_bought_from_a_function_that_has_changed():
    weight = [1.0]
    result = run({"fun": lambda x: weight[0] * rosen(x)}, X0, maxiter=2)
    weight[0] = 2.0
    with pytest.warns(RuntimeWarning, match="fun has changed"):
        assert np.isnan(result.hess_inv).all()


def test_one_iteration_of_a_large_problem_takes_few_calls():
    assert run({"fun": rosen}, np.zeros(200), maxiter=1).nfev <= 2402


def test_hess_inv_is_an_array_with_todense():
    inverse = pickle.loads(pickle.dumps(run(ROSENBROCK, X0))).hess_inv
    assert isinstance(inverse, np.ndarray)
    assert type(inverse.todense()) is type(2 * inverse) is np.ndarray
    assert_array_equal(inverse.todense(), inverse)
    assert type(inverse).__module__ == "trustlift._interface.results"  # as stored


def test_a_gradient_of_another_shape_and_a_complex_value():
    problem = {
        "fun": lambda x: rosen(x) + 0j,
        "jac": lambda x: rosen_der(x).reshape(2, 2),
    }
    assert_allclose(run(problem, np.zeros(4)).x, 1)


def test_workers_copy_a_gradient_buffer_that_is_reused():
    buffer = np.empty(4)

    def both(x):
        buffer[:] = rosen_der(x)
        return rosen(x), buffer

    def eagerly(function, points):
        return [function(point) for point in points]

    result = run({"fun": both, "jac": True}, np.zeros(4), workers=eagerly)
    assert_allclose(result.hess_inv @ rosen_hess(result.x), np.eye(4), atol=1e-6)


class TwoPartError(Exception):
    def __init__(self, what, where):
        super().__init__(f"{what} at {where}")


def failing_beside_the_start(x, error):
    if (x != X0).any():
        raise error("overflow", "a difference")
    return 1.0


@pytest.mark.parametrize(
    ("workers", "error"), [(2, TwoPartError), (map, StopIteration)]
)
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_workers_pass_exceptions_on(workers, error):
    problem = {"fun": failing_beside_the_start, "args": (error,)}
    with pytest.raises(error, match="overflow"):
        run(problem, X0, workers=workers)


@pytest.mark.parametrize("n", [4, 60])
@pytest.mark.parametrize("form", ["jac", "hess"])
def test_a_stall_names_the_variable_whose_gradient_is_wrong(form, n):
    wrong = ROSENBROCK | {"jac": lambda x: rosen_der(x) + 500 * (np.arange(n) == 2)}
    result = run(wrong, np.full(n, 0.9), form)
    assert "jac disagrees with differences of fun in variable 2." in result.message


@pytest.mark.parametrize("form", ["hess", "hessp"])
def test_a_long_run_names_the_variable_whose_hessian_is_wrong(form):
    wrong = ROSENBROCK | {"hess": lambda x: rosen_hess(x) + np.diag([0, 1e7, 0, 0])}
    result = run(wrong, np.zeros(4), form)
    assert f"{form} disagrees with differences of jac in variable 1." in result.message
