"""Count false successes, false failures and calls on a seeded workload of real models.

    python benchmarks/verdicts.py [--seeds START STOP | --only SEED ...] [--jobs N]
                                  [--package NAME] [--against NAME ...] [--stored]

A package is any importable module that has `trust_pg2`, such as a renamed release. Rows
that are not run are kept in its results file. Set OPENBLAS_NUM_THREADS=1.

The default seeds give the published table, so look into others: those below them.
"""

import argparse
import json
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module

import page
from scipy.stats import gmean
from suite.harness import TINY
from workload import OUTCOMES, case, run
from workload.cases import PRECISION

FAULTS = ("rose", "worse", "outside")
HELD_OUT = [70_000, 73_000]


def results_file(package):
    return page.RESULTS / f"verdicts_{package}.json"


def load(package):
    path = results_file(package)
    rows = json.loads(path.read_text()) if path.exists() else {}
    return {int(seed): row for seed, row in rows.items()}


def store(package, rows):
    page.RESULTS.mkdir(exist_ok=True)
    merged = dict(sorted((load(package) | rows).items()))
    results_file(package).write_text(json.dumps(merged, indent=1))


def run_seed(package, seed):
    return run(case(seed), import_module(package).trust_pg2)


def run_seeds(package, seeds, jobs):
    if jobs == 1:
        yield from map(partial(run_seed, package), seeds)
    else:
        with ProcessPoolExecutor(jobs) as pool:
            yield from pool.map(partial(run_seed, package), seeds)


def line(seed, row):
    words = [f"status {row['status']}", f"{row['calls']} calls"]
    if "f" in row:
        words += [f"f {row['f']:.7g}", f"gain {row['gain']:.2g}"]
    words += [fault for fault in FAULTS if row.get(fault)]
    return f"{seed:5} {row['outcome']:14} {row['name']}: {', '.join(words)}"


def summary(rows):
    def counts(group):
        outcomes = Counter(row["outcome"] for row in group)
        faults = [sum(bool(row.get(fault)) for row in group) for fault in FAULTS]
        calls = [row["calls"] for row in group if row["outcome"] == "solved"]
        mean = f"{gmean(calls):.0f}" if calls else "–"
        return [*(outcomes[each] for each in OUTCOMES), *faults, mean]

    groups = {}
    for row in sorted(rows.values(), key=lambda row: row["family"].lower()):
        groups.setdefault(row["family"], []).append(row)
    groups["all"] = list(rows.values())
    return page.markdown(
        ["family", *OUTCOMES, *FAULTS, "calls if solved"],
        [[family, *counts(group)] for family, group in groups.items()],
    )


def published(rows):
    body = []
    for precision in PRECISION:
        group = [row for seed, row in rows.items() if case(seed).precision == precision]
        outcomes = Counter(row["outcome"] for row in group)
        failures = ("false failure", "honest failure", "raised")
        counts = [outcomes[each] for each in ("solved", "drift", "false success")]
        failed = sum(outcomes[each] for each in failures)
        body.append([precision, len(group), *counts, failed])
    header = ["f is", "Runs", "Solved", "Drift", "False success", "Failure"]
    return page.markdown(header, body)


def compare(rows, package):
    rows = {seed: row for seed, row in rows.items() if row["outcome"] != "skipped"}
    theirs = {seed: row for seed, row in load(package).items() if seed in rows}
    solved = [seed for seed, row in theirs.items() if row["outcome"] == "solved"]
    lost = [seed for seed in solved if rows[seed]["outcome"] != "solved"]
    print(f"\n{package} ran {len(theirs)} of these seeds and solved {len(solved)}.")
    print(f"Lost {len(lost)}:", *lost)
    for seed in lost:
        print(f"{line(seed, rows[seed])}; their f {theirs[seed]['f']:.7g}")
    ratios = {
        seed: rows[seed]["calls"] / theirs[seed]["calls"]
        for seed in solved
        if seed not in lost
    }
    if ratios:
        print(f"Calls ÷ {package}: {gmean(list(ratios.values())):.2f}. The worst:")
        for seed in sorted(ratios, key=ratios.get, reverse=True)[:8]:
            print(f"{ratios[seed]:7.1f} × {line(seed, rows[seed])}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--seeds", nargs=2, type=int, default=HELD_OUT, metavar=("START", "STOP")
    )
    which.add_argument("--only", nargs="+", type=int, metavar="SEED")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--package", default="trustlift")
    parser.add_argument("--against", nargs="+", default=[], metavar="NAME")
    parser.add_argument("--stored", action="store_true", help="report, and run nothing")
    args = parser.parse_args()
    for package in args.against + [args.package] * args.stored:
        if not results_file(package).exists():
            parser.error(f"there are no stored results for {package}")
    seeds = (args.only or range(*args.seeds))[: 4 if TINY else None]
    if args.stored:
        stored = load(args.package)
        seeds = [seed for seed in seeds if seed in stored]
        found = map(stored.get, seeds)
    else:
        found = run_seeds(args.package, seeds, args.jobs)
    rows = {}
    for seed, row in zip(seeds, found, strict=True):
        rows[seed] = row
        faulty = any(row.get(fault) for fault in FAULTS)
        if args.only or faulty or row["outcome"] not in ("solved", "skipped"):
            print(line(seed, row), flush=True)
        if not args.stored and (len(rows) % 50 == 0 or len(rows) == len(seeds)):
            store(args.package, rows)
    print("\n" + summary(rows), end="")
    for package in args.against:
        compare(rows, package)
    if (args.package, args.seeds, args.only) == ("trustlift", HELD_OUT, None):
        page.update({"verdicts": published(rows)})


if __name__ == "__main__":
    main()
