"""Write measured tables into docs/benchmarks.md, between their marker comments."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
FIGURES = DOCS / "measured"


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
