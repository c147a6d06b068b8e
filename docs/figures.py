"""Draw the figures of method.md from our own runs: python docs/figures.py [FOLDER]."""

import sys
from functools import partial
from itertools import islice
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import aslinearoperator

from trustlift import baselines, solve_trs
from trustlift._engines.pg2.algorithm_1 import Quadratic, projected_gradient

# The paper starts PG2 anywhere in the 2n-ball, which `solve_trs` does not offer.
from trustlift._linalg.metrics import EUCLIDEAN
from trustlift._linalg.operators import as_operator

H, G = np.diag([-13.0, 13]), np.array([-250, 3456]) / 169
MINIMISER, SADDLE = solve_trs(H, G).x, np.array([-5, -12]) / 13


def path(z0, steps):
    """The x of each iterate on the paper's Example 1: PG for one row, PG2 for two."""
    f = Quadratic(as_operator(H, "H", 2), G, EUCLIDEAN)
    points = projected_gradient(f, f.start(np.array(z0)), 1 / 13)
    return np.array([z.primal[0] for z in islice(points, steps + 1)])


def uniform(rng, rows):
    z = rng.standard_normal((rows, 2))
    return z * rng.random() ** (1 / z.size) / np.linalg.norm(z)


def basins():
    figure, axes = plt.subplots(1, 2, figsize=(9, 4.9), layout="constrained")
    rng = np.random.default_rng(0)
    for ax, name, rows in zip(axes, ("PG", "PG2"), (1, 2), strict=True):
        starts = np.array([uniform(rng, rows) for _ in range(200)])
        trapped = np.array([path(z0, 1000)[-1, 0] < 0 for z0 in starts])
        ax.add_patch(plt.Circle((0, 0), 1, fill=False, color="grey"))
        ax.plot(*starts[~trapped, 0].T, "C0.", label="ends at the minimiser")
        ax.plot(*starts[trapped, 0].T, "C3x", label="ends at the saddle", markersize=4)
        ax.plot(*MINIMISER, "C0*", markersize=15, label="minimiser")
        ax.plot(*SADDLE, "C3s", markersize=9, label="saddle")
        title = f"{name}: {trapped.sum()} of 200 starts end at the saddle"
        ax.set(title=title, xlabel="$x_1$", ylabel="$x_2$", aspect=1)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def rates():
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    y0 = [0.2, 0.2]
    for ax, x0, end, steps in [
        (axes[0], [0.5, 0.0], MINIMISER, 40),
        (axes[1], [-0.9, 0.0], SADDLE, 150),
    ]:
        label = "PG, to the " + ("saddle" if end is SADDLE else "minimiser")
        ax.semilogy(np.linalg.norm(path([x0], steps) - end, axis=1), "C3", label=label)
        errors = np.linalg.norm(path([x0, y0], steps) - MINIMISER, axis=1)
        ax.semilogy(errors, "C0", label="PG2, to the minimiser")
        ax.set(title=f"from $x_0$ = {tuple(x0)}", xlabel="iteration", ylim=(1e-13, 10))
        ax.legend(loc="lower left")
    axes[0].set_ylabel("distance to the limit")
    return figure


METHODS = {
    "subspace": solve_trs,
    "momentum": partial(solve_trs, acceleration="momentum"),
    "PG2": partial(solve_trs, acceleration=None),
    "two-stage": baselines.two_stage,
    "double-start PG": baselines.double_start_pg,
    "PG from 0": baselines.pg,
}


def convergence(n=500):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, n))
    matrix = (A + A.T) / np.sqrt(2 * n)
    values, vectors = np.linalg.eigh(matrix)
    easy = rng.standard_normal(n) / np.sqrt(n)
    hard = np.r_[0, easy[1:]]
    # Choose the multiplier, and let the radius and the optimum follow from it.
    cases = {
        "easy": (easy, 0.1, 1),
        "hard": (hard, 1e-300, 2),
        "ill": (hard, 1e-300, 1),
    }
    figure, axes = plt.subplots(
        1, 3, figsize=(11, 3.9), sharey=True, layout="constrained"
    )
    for ax, (case, (c, margin, stretch)) in zip(axes, cases.items(), strict=True):
        u = c / (values - values[0] + margin)
        radius = stretch * np.linalg.norm(u)
        best = -0.5 * (c @ u + (margin - values[0]) * radius**2)
        for name, method in METHODS.items():
            seen = []
            problem = aslinearoperator(matrix), vectors @ c, radius
            method(*problem, tol=1e-13, maxiter=5000, callback=seen.append)
            errors = np.array([1 - each.fun / best for each in seen])
            style = "--" if name == "PG from 0" else "-"
            ax.loglog(
                [each.nhev for each in seen], errors.clip(1e-16), style, label=name
            )
        ax.set(title=f"{case} case", xlabel="products with H", ylim=(1e-12, 2))
    axes[0].set_ylabel("relative error in q")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "measured"
    for draw in (basins, rates, convergence):
        draw().savefig(folder / f"{draw.__name__}.png", dpi=100)
