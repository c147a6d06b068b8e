"""The programs of docs/hosts.md, each against its host's default optimiser."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pages import ROOT, run_page
from scipy.optimize import minimize

from trustlift import trust_pg2

pytestmark = pytest.mark.clients


@pytest.fixture(scope="module")
def page():
    return SimpleNamespace(**run_page(ROOT / "docs" / "hosts.md"))


def test_statsmodels(page):
    assert page.fit.mle_retvals["converged"]
    assert_allclose(page.fit.params, page.logit.fit(disp=False).params, rtol=1e-8)
    logit = page.logit
    theirs = minimize(
        lambda b: -logit.loglike(b),
        np.zeros(4),
        jac=lambda b: -logit.score(b),
        bounds=page.limits,
        tol=1e-14,
    )
    assert page.limited.params.iloc[1] == 2
    assert_allclose(page.limited.params, theirs.x, rtol=1e-5)


@pytest.mark.parametrize("given", [(), ("jac",), ("jac", "hess")])
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_standard_errors_are_those_of_statsmodels(unit, given, page):
    units = np.array([1, unit, 1 / unit, 1])
    model = page.sm.Logit(page.logit.endog, page.logit.exog * units)
    derivatives = {
        "jac": lambda b: -model.score(b),
        "hess": lambda b: -model.hessian(b),
    }
    chosen = {name: derivatives[name] for name in given}
    result = minimize(
        lambda b: -model.loglike(b), np.zeros(4), method=trust_pg2, **chosen
    )
    assert result.success
    errors = np.sqrt(np.diag(result.hess_inv))
    # Second differences of values leave 1e-6 to 2e-5, as the processor rounds.
    rtol = 1e-5 if given else 5e-5
    assert_allclose(errors * units, page.logit.fit(disp=False).bse, rtol=rtol)


def test_scikit_learn(page):
    theirs = page.GaussianProcessRegressor(page.kernel).fit(page.t[:, None], page.y)
    assert_allclose(page.process.kernel_.theta, theirs.kernel_.theta, atol=1e-3)
    best = theirs.log_marginal_likelihood_value_
    assert page.process.log_marginal_likelihood_value_ >= best - 1e-9


@pytest.mark.parametrize("strategy", [0, 1])
def test_iminuit(strategy, page):
    theirs = page.Minuit(page.cost, a=1, k=1).migrad()
    ours = page.minuit
    if strategy == 0:  # its errors then come from hess_inv
        ours = page.Minuit(page.cost, a=1, k=1)
        ours.strategy = 0
        ours.scipy(trust_pg2)
    assert ours.valid
    assert ours.fval <= theirs.fval
    assert_allclose(ours.values, theirs.values, rtol=1e-3)
    assert_allclose(ours.errors, theirs.errors, rtol=1e-2)


def test_lmfit(page):
    assert page.curve.success
    ours, theirs = page.curve.params.valuesdict(), page.fitter.leastsq().params
    assert ours == pytest.approx(theirs.valuesdict(), rel=1e-6)


def test_scipys_global_methods(page):
    local = {"bounds": page.box}
    hopped = page.basinhopping(
        page.wavy, [6, 6], 60, stepsize=3, minimizer_kwargs=local, seed=0
    )
    annealed = page.dual_annealing(page.wavy, page.box, maxiter=100, seed=0)
    for ours, theirs in [(page.hopped, hopped), (page.annealed, annealed)]:
        assert ours.x[0] == 0.5
        assert ours.fun <= theirs.fun + 1e-12
    assert page.hopped.minimization_failures == 0


@pytest.fixture
def runs(monkeypatch):
    """Each host's calls of `minimize`, where SLSQP is made tight.

    It lists their results, with the distinct `points` at which f was called.
    """
    results = []

    def recording(fun, x0, **keywords):
        points = set()

        def counted(x, *args):
            points.add(x.tobytes())
            return fun(x, *args)

        if keywords["method"] == "SLSQP":
            keywords |= {"tol": None, "options": {"ftol": 1e-10, "maxiter": 1000}}
        results.append(result := minimize(counted, x0, **keywords))
        result.points = len(points)
        return result

    monkeypatch.setattr("scipy.optimize.minimize", recording)
    return SimpleNamespace(results=results, minimize=recording)


def assert_right_within(times, ours, theirs):
    assert theirs.success
    assert ours.fun <= theirs.fun + 1e-9 * abs(theirs.fun)
    assert ours.constr_violation < 1e-10
    assert ours.points <= times * theirs.points


@pytest.mark.parametrize("model", [{}, {"o": 1, "dist": "t"}, {"vol": "EGARCH"}])
def test_arch(model, page, runs):
    for method in (trust_pg2, "SLSQP"):

        def swapped(*args, method_used=method, **keywords):
            return runs.minimize(*args, **keywords | {"method": method_used})

        with page.patch("arch.univariate.base.minimize", swapped):
            page.arch_model(page.returns, **model).fit(disp="off")
    assert runs.results[0].success
    assert_right_within(3, *runs.results)


def test_arch_with_a_fine_tol(page):
    with page.patch("arch.univariate.base.minimize", page.with_trust_pg2):
        fine = page.garch.fit(disp="off", tol=1e-12)
    assert fine.convergence_flag == 0
    assert_allclose(fine.params, page.volatility.params, rtol=1e-6)
    usual = page.volatility.optimization_result.nfev
    assert fine.optimization_result.nfev < 4 * usual


def test_pyportfolioopt(page, runs):
    ours, theirs = page.best_sharpe(trust_pg2), page.best_sharpe("SLSQP")
    assert runs.results[0].success
    assert_right_within(3, *runs.results)
    assert ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("way", [(20, "collocation"), (3, "shooting")])
def test_python_control(way, page, runs):
    for method in (trust_pg2, "SLSQP"):
        assert page.change_lane(*way, method, terminal_constraints=page.arrival).success
    assert_right_within(3, *runs.results)


@pytest.mark.filterwarnings("ignore:unable to solve")
def test_shooting_among_jumps_ends_at_a_good_point(page, runs):
    """Which jump stops a run changes with the seed, and with the rounding of BLAS."""
    near = page.optimal.quadratic_cost(page.car, 1000 * np.eye(3), None, x0=page.end)
    for rng in (0, 12, 17, 28, 35):  # their first descents end far above the least
        page.change_lane(
            3, "shooting", terminal_cost=near, minimize_options={"rng": rng}
        )
    for result in runs.results:
        assert result.success or (result.status == 2 and "fun has a" in result.message)
        assert result.fun <= page.shot.cost * (1 if result.success else 2)
    assert np.median([result.fun for result in runs.results]) < 1.2 * page.shot.cost
    assert np.median([result.points for result in runs.results]) < 6000
