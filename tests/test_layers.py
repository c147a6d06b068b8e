"""The packages import one way, and nothing private from outside."""

import ast
from importlib.util import resolve_name
from itertools import pairwise
from pathlib import Path

import pytest

import trustlift

ROOT = Path(trustlift.__file__).parent
MAY_IMPORT = {
    "_linalg": set(),
    "_engines": {"_linalg"},
    "_autodiff": {"_linalg"},
    "_problem": {"_linalg"},
    "_subproblem": {"_problem", "_engines", "_linalg"},
    "_quadratic": {"_subproblem", "_problem", "_engines", "_linalg"},
    "baselines.py": {"_subproblem", "_engines", "_linalg"},
}
for lower, upper in pairwise(["_quadratic", "_optimality", "_minimize", "_interface"]):
    MAY_IMPORT[upper] = {lower, *MAY_IMPORT[lower]}
modules = pytest.mark.parametrize(
    "path",
    [p.relative_to(ROOT) for p in sorted(ROOT.rglob("*.py")) if p.stem != "__init__"],
    ids=str,
)


def nodes(path):
    return ast.walk(ast.parse((ROOT / path).read_text("utf-8")))


@modules
def test_imports_go_one_way(path):
    own, package = path.parts[0], ".".join(["trustlift", *path.parts[:-1]])
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom) and node.level:
            target = resolve_name("." * node.level + (node.module or ""), package)
            assert target.split(".")[1] in MAY_IMPORT[own] | {own}
        elif isinstance(node, ast.ImportFrom):
            assert "._" not in node.module


@modules
def test_shared_figures_have_one_writer(path):
    owners = {"norm": "operators.py", "eps": "operators.py"}
    for node in nodes(path):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            assert owners.get(node.attr, path.name) == path.name


@pytest.mark.parametrize(
    "package", ["_problem", "_quadratic", "_optimality", "_minimize"]
)
def test_an_object_assigns_its_own_fields(package):
    """`workers.py` alone fills in fields of others: those of a worker's exception."""
    owners = {
        ast.unparse(node.value)
        for path in (ROOT / package).rglob("*.py")
        for node in nodes(path)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if path.name != "workers.py"
    }
    assert owners == {"self"}
