"""The public interface, which may grow but never change."""

import inspect
import pickle
from pathlib import Path

import pytest

import trustlift
from trustlift import PG2Subproblem, TRSResult, TRSSubproblem, baselines

BUDGET = "tol=1e-08, maxiter=50000"
SIGNATURES = {
    trustlift.solve_trs: (
        "H, g, radius=1.0, *, equality=False, M=None, Minv=None, "
        "acceleration='subspace', equality_method='shift', tol=1e-08, maxiter=None, "
        "max_vectors=None, block=False, rng=None, warm_start=None, callback=None"
    ),
    trustlift.trust_pg2: (
        "fun, x0, args=(), *, jac=None, hess=None, hessp=None, bounds=None, "
        "constraints=(), callback=None, gtol=None, tol=None, curvature_tol=None, "
        "maxiter=None, maxfun=None, initial_trust_radius=None, "
        "max_trust_radius=inf, eta=0.15, "
        "inexact=True, disp=False, return_all=False, acceleration='subspace', M=None, "
        "Minv=None, max_vectors=None, block=False, warm_start=True, rng=None, "
        "subproblem=None, subproblem_maxiter=None, workers=None, "
        "x_scale='auto', hess_inv=None, **unknown_options"
    ),
    trustlift.check_minimum: (
        "fun, x, args=(), *, jac=None, hess=None, hessp=None, bounds=None, "
        "constraints=(), gtol=None, tol=None, ftol=None, xtol=None, "
        "curvature_tol=None, hess_inv=None, x_scale='auto', M=None, Minv=None, "
        "max_vectors=None, block=False, rng=None, workers=None, **other_options"
    ),
    trustlift.from_jax: "f, /, *, lb=None, ub=None, args=()",
    trustlift.from_torch: "f, /, *, lb=None, ub=None, args=()",
    trustlift.classify_trs: "H, g, radius=1.0, *, tol=1e-10",
    PG2Subproblem: (
        "x, fun, jac, hess=None, hessp=None, *, inexact=False, M=None, Minv=None, "
        "acceleration='subspace', tol=1e-08, maxiter=None, max_vectors=None, "
        "block=False, rng=None"
    ),
    PG2Subproblem.warm: (
        "*, inexact=True, M=None, Minv=None, acceleration='subspace', tol=1e-08, "
        "maxiter=None, max_vectors=None, block=False, rng=None"
    ),
    PG2Subproblem.at: "self, x",
    PG2Subproblem.solve: "self, radius",
    PG2Subproblem.hessp: "self, p",
    PG2Subproblem.__call__: "self, p",
    TRSSubproblem.solve: "self, radius, /",
    TRSSubproblem.__call__: "self, p, /",
    baselines.pg: f"H, g, radius=1.0, *, x0=None, step=None, {BUDGET}, callback=None",
    baselines.two_stage: f"H, g, radius=1.0, *, {BUDGET}, rng=None, callback=None",
    baselines.double_start_pg: (
        f"H, g, radius=1.0, *, step=None, {BUDGET}, rng=None, callback=None"
    ),
    **dict.fromkeys(
        [baselines.pge, baselines.riemannian_gradient],
        f"H, g, radius=1.0, *, x0=None, step=None, {BUDGET}, rng=None, callback=None",
    ),
}


def public(namespace):
    return " ".join(sorted(name for name in vars(namespace) if name[0] != "_"))


def test_public_names():
    names = "PG2Subproblem TRSResult TRSSubproblem baselines check_minimum"
    names += " classify_trs from_jax from_torch solve_trs trust_pg2"
    assert public(trustlift) == " ".join(trustlift.__all__) == names
    assert (
        " ".join(baselines.__all__)
        == "double_start_pg pg pge riemannian_gradient two_stage"
    )
    assert public(PG2Subproblem) == "at fun hess hessp jac jac_mag solve warm x"
    assert (Path(trustlift.__file__).parent / "py.typed").exists()


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda f: f.__qualname__)
def test_signatures(function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature(
        [each.replace(annotation=each.empty) for each in parameters]
    )
    assert str(bare) == f"({SIGNATURES[function]})"


def test_result_fields_and_pickles():
    result = trustlift.solve_trs([[1.0]], [1.0])
    fields = "x fun multiplier hits_boundary hard_case y gap success status message nit"
    assert (
        list(result)
        == [*fields.split(), "nhev", "factorized"]
        == list(TRSResult.__annotations__)
    )
    stored = pickle.dumps(result)
    assert b"_result" not in stored
    assert pickle.loads(stored) == result


def test_results_that_were_stored_in_format_1_open_whole():
    stored = (Path(__file__).parent / "data" / "format_1.pickle").read_bytes()
    step, minimum = pickle.loads(stored)
    assert type(step) is TRSResult
    assert list(step) == list(TRSResult.__annotations__)
    assert (step.fun, step.hard_case) == (pytest.approx(-7 / 6), True)
    assert minimum.x == pytest.approx([1, 1], abs=1e-4)
    assert (minimum.success, minimum.hess.shape) == (True, (2, 2))
    assert len(minimum.allvecs) == minimum.nit + 1
