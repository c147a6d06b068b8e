"""Time `from_jax` and `from_torch` against a Hessian product written by hand."""

import os
from functools import partial
from itertools import product

import numpy as np
import page
from scipy.optimize import minimize
from suite.harness import TINY, compare

from trustlift import from_jax, from_torch, trust_pg2

ROWS, INPUTS, WIDTH = (50, 3, 2) if TINY else (4000, 20, 16)
RNG = np.random.default_rng(0)
X = RNG.standard_normal((ROWS, INPUTS))
TARGET = np.tanh(X[:, 0] - X[:, 1]) + 0.5 * np.sin(2 * X[:, 2])


def network(library, array):
    """One hidden layer: cheap to evaluate again, and with much to store."""
    inputs, target = array(X), array(TARGET)

    def f(w):
        hidden = library.tanh(inputs @ w[WIDTH:].reshape(INPUTS, WIDTH))
        return ((hidden @ w[:WIDTH] - target) ** 2).mean() + 1e-3 * w @ w

    return f, 0.1 * np.random.default_rng(1).standard_normal(WIDTH * (INPUTS + 1))


def atoms(library, array):
    """A Morse cluster: a square root and an exponential for every pair."""
    count = 4 if TINY else 125
    identity, grid = array(np.eye(count)), np.indices((5, 5, 5)).reshape(3, -1).T

    def f(x):
        at = x.reshape(count, 3)
        distance = library.sqrt(((at[:, None] - at) ** 2).sum(2) + identity)
        return ((1 - library.exp(4 * (1 - distance))) ** 2).sum() / 2

    noise = 0.05 * np.random.default_rng(1).standard_normal(3 * count)
    return f, grid[:count].ravel() + noise


def jax_keywords(problem):
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import jax

    jax.config.update("jax_enable_x64", True)
    f, x0 = problem(jax.numpy, np.asarray)
    hessp = jax.jit(lambda w, p: jax.jvp(jax.grad(f), (w,), (p,))[1])
    return (
        x0,
        from_jax(f),
        {"fun": jax.jit(f), "jac": jax.jit(jax.grad(f)), "hessp": hessp},
    )


def torch_keywords(problem):
    import torch

    torch.set_num_threads(1)
    f, x0 = problem(torch, torch.tensor)

    def both(w):
        w = torch.tensor(w, requires_grad=True)
        value = f(w)
        return value, torch.autograd.grad(value, w)[0]

    def hessp(w, p):
        return torch.autograd.functional.vhp(f, torch.tensor(w), torch.tensor(p))[1]

    return x0, from_torch(f), {"fun": both, "jac": True, "hessp": hessp}


def fit(x0, keywords):
    result = minimize(x0=x0, method=trust_pg2, tol=1e-5, **keywords)
    return lambda: {"passes": result.njev + result.nhev, "peak_memory": 0}


def main():
    body = []
    libraries = {"JAX": jax_keywords, "PyTorch": torch_keywords}
    for name, problem in product(libraries, (network, atoms)):
        x0, *rivals = libraries[name](problem)
        runs = {i: partial(fit, x0, keywords) for i, keywords in enumerate(rivals)}
        for run in runs.values():  # compile
            run()
        ours, theirs = (
            row["time"] / row["passes"] for row in compare(runs, 1).values()
        )
        body.append(
            [
                f"{name}, {problem.__name__}",
                f"{1e3 * ours:.2f} ms",
                f"{1e3 * theirs:.2f} ms",
                f"{ours / theirs:.2f}",
            ]
        )
    page.update(
        {"autodiff": page.markdown(["Time a pass", "Ours", "By hand", "Ratio"], body)}
    )


if __name__ == "__main__":
    main()
