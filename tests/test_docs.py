"""Every code block in the manual, the README and the docstrings runs."""

import doctest
import subprocess
import sys

import pytest
from pages import ROOT, blocks, run_page

import trustlift

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CLIENTS = {"jax_fit", "torch_fit", "long_run", "dask_partitions"}
EXAMPLES = [
    pytest.param(
        path, id=path.stem, marks=[pytest.mark.clients] * (path.stem in CLIENTS)
    )
    for path in sorted((ROOT / "docs" / "examples").glob("*.py"))
]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda p: p.name)
def test_code_blocks(page):
    if page.name != "hosts.md":  # test_hosts.py runs that one
        run_page(page)
    for language, _ in blocks(page):
        assert language in ("python", "sh", "text", "{toctree}", "{eval-rst}")
        if language == "sh":
            script = (ROOT / ".ci" / "run").read_text(encoding="utf-8")
            assert f"run_blocks {page.relative_to(ROOT).as_posix()}" in script


@pytest.mark.parametrize(
    "name", ["solve_trs", "trust_pg2", "check_minimum", "classify_trs", "PG2Subproblem"]
)
def test_docstring_examples(name):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(trustlift, name), globs={}):
        runner.run(example)
    assert (runner.failures, runner.tries > 0) == (0, True)


@pytest.mark.parametrize("path", EXAMPLES)
def test_examples(path, tmp_path):
    run = subprocess.run(
        [sys.executable, path],
        capture_output=True,
        text=True,
        timeout=600,
        cwd=tmp_path,
    )
    assert run.returncode == 0, run.stderr
    if path.stem == "quickstart":
        ours, theirs = (line.split() for line in run.stdout.splitlines()[1:])
        assert (ours[1], ours[3], theirs[3]) == ("True", "5", "1")
