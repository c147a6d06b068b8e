"""Write measured tables into docs/benchmarks.md, between their marker comments."""

import json
import re
from pathlib import Path
from statistics import geometric_mean

DOCS = Path(__file__).parents[1] / "docs"
RESULTS = Path(__file__).parent / "results"


def load(name):
    """A results file, as {kind: {problem: {solver: row}}}."""
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def store(name, kind, found):
    """Merge {problem: {solver: row}} into a results file, and return all of it."""
    results = load(name)
    for problem, rows in found.items():
        results.setdefault(kind, {}).setdefault(problem, {}).update(rows)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(results, indent=1))
    return results


def ratio(rows, ours, theirs, key):
    """The geometric mean over the problems that both solve."""
    both = [
        max(row[ours][key], 1e-9) / max(row[theirs][key], 1e-9)
        for row in rows.values()
        if all(row.get(each, {}).get("solved") for each in (ours, theirs))
    ]
    return f"{geometric_mean(both):.2f}" if both else "–"


def solved(rows, solver):
    count = sum(row.get(solver, {}).get("solved", False) for row in rows.values())
    return f"{count} of {len(rows)}"


def tally(rows, solver, faults=("false success",)):
    """The runs solved, with the faulty successes in brackets if there are any."""
    ran = [row[solver] for row in rows.values() if solver in row]
    wrong = sum(any(row.get(fault) for fault in faults) for row in ran)
    right = sum(row["solved"] for row in ran)
    return (f"{right} ({wrong})" if wrong else right) if ran else "–"


def markdown(header, rows):
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def show(tables):
    for name, table in tables.items():
        print(f"\n{name}\n\n{table}", end="")


def update(tables):
    path = DOCS / "benchmarks.md"
    text = path.read_text(encoding="utf-8")
    for name, table in tables.items():
        old = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if old is None:
            raise SystemExit(f"{path.name} has no place for the table {name!r}")
        text = f"{text[: old.start(1)]}\n{table}\n{text[old.end(1) :]}"
    path.write_text(text, encoding="utf-8")
