"""The subproblem class in SciPy's loop, and SciPy's classes in ours."""

from functools import partial

import pytest
from marks import iterations
from numpy.testing import assert_allclose
from problems import ROSENBROCK, SADDLE, Recorded, in_form, run
from reference import family, objective, operator, optimum
from scipy.optimize import BFGS, minimize, rosen, rosen_hess, rosen_hess_prod
from scipy.optimize._trlib import get_trlib_quadratic_subproblem
from scipy.optimize._trustregion import _minimize_trust_region
from scipy.optimize._trustregion_dogleg import DoglegSubproblem
from scipy.optimize._trustregion_exact import IterativeSubproblem
from scipy.optimize._trustregion_ncg import CGSteihaugSubproblem

from trustlift import PG2Subproblem, TRSSubproblem, trust_pg2

KRYLOV = get_trlib_quadratic_subproblem()


def quadratic_model(H, g, **options):
    counted = operator(H)
    model = PG2Subproblem(
        0 * g, lambda x: 7.0, lambda x: g, None, lambda x, p: counted @ p, **options
    )
    return model, counted


@pytest.mark.parametrize("form", ["hess", "hessp"])
def test_ours_in_scipys_loop(form):
    for problem, x0, best in [
        (ROSENBROCK, [-1.2, 1.0], 0),
        (SADDLE, [1.0, 0.0], -0.25),
    ]:
        result = _minimize_trust_region(
            x0=x0, subproblem=PG2Subproblem, **in_form(problem, form)
        )
        assert result.success
        assert result.fun == pytest.approx(best, abs=1e-8)
        if form == "hess":
            assert_allclose(result.hess, problem["hess"](result.x))


@pytest.mark.parametrize(
    ("subproblem", "form"),
    [
        (IterativeSubproblem, "hess"),
        (DoglegSubproblem, "hess"),
        (CGSteihaugSubproblem, "hess"),
        (CGSteihaugSubproblem, "hessp"),
        (KRYLOV, "hess"),
        (KRYLOV, "hessp"),
        (PG2Subproblem, "hessp"),
        (lambda *model: PG2Subproblem(*model, tol=1e-3), "hess"),
    ],
)
def test_other_classes_in_our_loop(subproblem, form):
    built = []

    def build(*model):
        built.append(subproblem(*model))
        return built[-1]

    result = run(ROSENBROCK, [-1.2, 1], form, subproblem=build)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)
    assert result.njev - 2 <= len(built) < result.njev  # the verdict may take one step
    assert isinstance(built[0], TRSSubproblem)


@pytest.mark.parametrize("subproblem", [CGSteihaugSubproblem, KRYLOV])
def test_our_loop_takes_them_past_a_saddle(subproblem):
    assert run(SADDLE, [1, 0], "hessp", subproblem=subproblem).fun == pytest.approx(
        -0.25
    )


def test_dogleg_on_an_indefinite_hessian_gives_status_3():
    assert run(SADDLE, [1, 0.1], subproblem=DoglegSubproblem).status == 3


def test_the_model_is_lazy():
    problem = Recorded(ROSENBROCK)
    model = PG2Subproblem([0, 1], **problem.functions)
    assert not problem.points
    for radius in (1, 0.5):
        model(model.solve(radius)[0])
    assert {
        name: len(calls) for name, calls in problem.points.items()
    } == dict.fromkeys(ROSENBROCK, 1)


@iterations
@pytest.mark.parametrize("inexact", [False, True])
def test_the_value_at_the_step_takes_no_product(inexact, acceleration):
    H, g, radius = family("hard_ii", 100, 0)
    model, counted = quadratic_model(H, g, inexact=inexact, acceleration=acceleration)
    step, hits_boundary = model.solve(radius)
    calls = counted.calls
    assert model(step) == pytest.approx(7 + objective(H, g, step))
    assert (counted.calls, hits_boundary) == (calls, True)
    step /= 2
    assert model(step) == pytest.approx(7 + objective(H, g, step))
    assert_allclose(model.hessp(step), H @ step)


@iterations
def test_a_smaller_radius_reuses_the_work(acceleration):
    H, g, radius = family("hard_ii", 200, 0)
    model, counted = quadratic_model(H, g, acceleration=acceleration)
    fresh, fresh_counted = quadratic_model(H, g, acceleration=acceleration)
    model.solve(radius)
    before = counted.calls
    step, _ = model.solve(0.7 * radius)
    fresh.solve(0.7 * radius)
    assert objective(H, g, step) == pytest.approx(optimum(H, g, 0.7 * radius), rel=1e-8)
    assert (
        counted.calls - before
        < (0.1 if acceleration == "subspace" else 0.8) * fresh_counted.calls
    )


def test_at_carries_the_options_and_y():
    H, g, radius = family("zero_gradient", 200, 0)
    model, counted = quadratic_model(H, g, acceleration=None)
    model.solve(radius)
    cold = counted.calls
    moved = model.at(model.x + 1)
    step, _ = moved.solve(radius)
    assert_allclose(moved.x, 1)
    assert objective(H, g, step) == pytest.approx(optimum(H, g, radius))
    assert counted.calls - cold < cold / 2


@pytest.mark.parametrize("subproblem", [IterativeSubproblem, DoglegSubproblem])
@pytest.mark.parametrize(
    "derivatives",
    [
        {"hessp": rosen_hess_prod},
        {"hess": lambda x: operator(rosen_hess(x))},
        {"hess": BFGS()},
        {},
    ],
)
def test_classes_that_factorise_ask_for_a_matrix(subproblem, derivatives):
    with pytest.raises(
        ValueError, match=r"subproblem .* needs hess to return an array"
    ):
        minimize(
            rosen,
            [-1.2, 1],
            method=trust_pg2,
            options={"subproblem": subproblem},
            **derivatives,
        )


def test_subproblem_maxiter_reaches_a_partial():
    seen = set()

    class Limited(PG2Subproblem):
        MAXITER_DEFAULT = 25

        def __init__(self, *model, maxiter=None, tol):
            seen.add(maxiter)
            super().__init__(*model, tol=tol)

    build = partial(Limited, tol=1e-3)
    assert run(ROSENBROCK, [-1.2, 1], subproblem=build, subproblem_maxiter=7).success
    assert seen == {7}
