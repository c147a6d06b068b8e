"""Turn the latest asv run into the tables of docs/benchmarks.md."""

import json
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np
from page import markdown, update
from scipy.stats import gmean

HERE = Path(__file__).parent


def load():
    """{benchmark: {parameters: {metric: value}}}, with the parameters as strings."""
    path = max(
        (HERE / ".asv" / "results").glob("*/*-*.json"), key=lambda p: p.stat().st_mtime
    )
    run = defaultdict(lambda: defaultdict(dict))
    for name, (values, params, *_) in json.loads(path.read_text())["results"].items():
        _, benchmark, metric = name.split(".")
        if values is None:
            raise SystemExit(f"{name} failed")
        for key, value in zip(product(*params), values, strict=True):
            if value is not None and not np.isnan(value):
                key = tuple(each.strip("'") for each in key)
                run[benchmark][key][metric.removeprefix("track_")] = value
    return {name: dict(rows) for name, rows in run.items()}


def axis(rows, index):
    return list(dict.fromkeys(key[index] for key in rows))


def duration(row):
    seconds = row["time"]
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def count(row):
    return f"{row['products']:,.0f}" if "products" in row else "–"


def error(row):
    return f"{max(row['error'], 1e-16):.0e}" if "error" in row else "failed"


def grid(rows, fixed, formats):
    """Solvers down the side, and for each case a column for each of the `formats`."""
    chosen = {
        key[len(fixed) : -1]: row
        for key, row in rows.items()
        if key[: len(fixed)] == fixed
    }
    columns = list(product(axis(chosen, 0), formats))
    body = [
        [
            name,
            *(
                formats[what](chosen[case, name]) if (case, name) in chosen else ""
                for case, what in columns
            ),
        ]
        for name in axis(chosen, 1)
    ]
    return markdown(["Solver", *(f"{case}: {what}" for case, what in columns)], body)


def ratio(rows, case, ours, theirs, threads, metric="time"):
    return rows[*case, ours, threads][metric] / rows[*case, theirs, threads][metric]


def with_mean(header, names, ratios):
    table = np.array(ratios)
    mean = gmean(table)
    body = [
        [name, *(f"{value:.2f}" for value in row)]
        for name, row in zip(names, table, strict=True)
    ]
    return markdown(
        header, [*body, ["**geometric mean**", *(f"**{each:.2f}**" for each in mean)]]
    )


def large(run):
    rows, body = run["Large"], []
    for (name, n, solver, threads), row in rows.items():
        if solver == "subspace" and (
            n == axis(rows, 1)[-1] or name == "Laplacian, hard"
        ):
            overhead = ratio(rows, (name, n), solver, "bare products", threads)
            cells = [each(row) for each in (duration, count, error)]
            body.append([name, f"{int(n):,}", *cells, f"{overhead:.2f}"])
    header = ["Problem", "n", "Time", "Products", "Error", "Time ÷ bare products"]
    return markdown(header, body)


def worst_gradients(rows):
    worst = defaultdict(float)
    for key, row in rows.items():
        worst[key[-2]] = max(worst[key[-2]], row["error"])
    listing = ", ".join(f"`{solver}` {g:.0e}" for solver, g in worst.items())
    return f"\nThe largest final ‖g‖: {listing}.\n"


def products(run):
    rows, names = run["Products"], axis(run["Products"], 0)
    columns = list(product(["time", "passes"], axis(rows, 1)[1:]))
    header = [f"{metric} ÷ `{rival}`" for metric, rival in columns]
    ratios = [
        [
            ratio(rows, (name,), "trust_pg2", rival, "1", metric)
            for metric, rival in columns
        ]
        for name in names
    ]
    return with_mean(["Function", *header], names, ratios) + worst_gradients(rows)


def dense_hessian(run):
    rows = run["DenseHessian"]
    sizes, names = axis(rows, 0), axis(rows, 1)
    ratios = [
        [ratio(rows, (n, name), "trust_pg2", "trust-exact", "1") for n in sizes]
        for name in names
    ]
    header = ["Function", *(f"n = {n}" for n in sizes)]
    return with_mean(header, names, ratios) + worst_gradients(rows)


def cutest_subproblems(run):
    body = [
        [solver, int(row["error"]), count(row), duration(row)]
        for (solver, _), row in run["Cutest"].items()
    ]
    return markdown(["Solver", "Not solved to 1e-6", "Products", "Time"], body)


def drop_in(run):
    rows, names = run["DropIn"], axis(run["DropIn"], 1)
    columns = [
        ("hessp", "warm", "SciPy Krylov", "time"),
        ("hessp", "warm", "SciPy Krylov", "products"),
        ("hessp", "inexact, cold", "SciPy Krylov", "time"),
        ("hessp", "certified", "SciPy Krylov", "time"),
        ("hess", "warm", "SciPy Krylov", "time"),
        ("hess", "warm", "SciPy exact", "time"),
    ]
    header = [
        f"`{form}`, {ours}: {metric} ÷ {theirs.removeprefix('SciPy ')}"
        for form, ours, theirs, metric in columns
    ]
    ratios = [
        [
            ratio(rows, (form, name), ours, theirs, "1", metric)
            for form, ours, theirs, metric in columns
        ]
        for name in names
    ]
    trapped = ", ".join(
        f"`{solver}` {row['error']:.0f}" for (solver, _), row in run["Saddles"].items()
    )
    return (
        with_mean(["Function", *header], names, ratios)
        + worst_gradients(rows)
        + f"\nOf 36 runs from symmetric starts, these end at a saddle: {trapped}.\n"
    )


def warm_y(run):
    columns = {
        "`solve_trs`, easy": ("Sequence", "easy"),
        "`solve_trs`, hard": ("Sequence", "hard"),
        "`trust_pg2`, usual starts": ("WarmStart", "usual"),
        "`trust_pg2`, symmetric starts": ("WarmStart", "trapped"),
    }

    def saved(benchmark, case, name):
        return ratio(run[benchmark], (case, name), "warm", "cold", "1", "products")

    body = [
        [name, *(f"{saved(*each, name):.2f}" for each in columns.values())]
        for name in axis(run["Sequence"], 1)
    ]
    return markdown(["Products, warm ÷ cold", *columns], body)


def main():
    run = load()
    builders = [large, products, dense_hessian, cutest_subproblems, drop_in, warm_y]
    tables = {each.__name__: each(run) for each in builders}
    dense = {
        key: row for key, row in run["Dense"].items() if key[1] in ("easy", "hard")
    }
    tables["dense"] = grid(
        dense, (axis(dense, 0)[-1],), {"time": duration, "error": error}
    )
    update(tables)


if __name__ == "__main__":
    main()
