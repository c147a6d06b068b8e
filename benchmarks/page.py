"""Write measured tables into docs/benchmarks.md, between their marker comments."""

import json
import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
RESULTS = Path(__file__).parent / "results"


def store(name, kind, found):
    """Merge {problem: {solver: row}} into a results file, and return all of it."""
    path = RESULTS / f"{name}.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    for problem, rows in found.items():
        results.setdefault(kind, {}).setdefault(problem, {}).update(rows)
    RESULTS.mkdir(exist_ok=True)
    path.write_text(json.dumps(results, indent=1))
    return results


def markdown(header, rows):
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def update(tables):
    path = DOCS / "benchmarks.md"
    text = path.read_text(encoding="utf-8")
    for name, table in tables.items():
        old = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if old is None:
            raise SystemExit(f"{path.name} has no place for the table {name!r}")
        text = f"{text[: old.start(1)]}\n{table}\n{text[old.end(1) :]}"
    path.write_text(text, encoding="utf-8")
