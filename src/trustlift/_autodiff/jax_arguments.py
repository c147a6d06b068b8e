"""Take `args` apart for `jax.jit`, and put them together as the user passed them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .jax_traces import Fingerprint

# NumPy's letters for the kinds of number in `args` to trace, in the order tried.
_TRACED = ("biufc", "fc", "")


class Structure(NamedTuple):
    """A pytree without its leaves. JAX's own would sort the keys of each dict."""

    tree: Any
    dicts: tuple["_Dict | None", ...]  # one for each leaf of `tree`

    def unflatten(self, leaves: Iterator[Any]) -> Any:
        items = [
            next(leaves) if each is None else each.unflatten(leaves)
            for each in self.dicts
        ]
        return self.tree.unflatten(items)


class _Dict(NamedTuple):
    keys: tuple[Any, ...]
    values: Structure
    kind: type
    default_factory: Any

    def unflatten(self, leaves: Iterator[Any]) -> Any:
        items = dict(zip(self.keys, self.values.unflatten(leaves), strict=True))
        return items if self.kind is dict else defaultdict(self.default_factory, items)


def flatten(jax: Any, node: Any) -> tuple[list[Any], Structure]:
    items, tree = jax.tree.flatten(node, _is_dict)
    leaves, dicts = [], list[_Dict | None]()
    for item in items:
        if _is_dict(item):
            inner, values = flatten(jax, list(item.values()))
            factory = getattr(item, "default_factory", None)
            leaves += inner
            dicts.append(_Dict(tuple(item), values, type(item), factory))
        else:
            leaves.append(item)
            dicts.append(None)
    return leaves, Structure(tree, tuple(dicts))


def _is_dict(node: Any) -> bool:
    return type(node) in (dict, defaultdict)


class Layout:
    """`args` without the leaves that are traced."""

    def __init__(
        self, structure: Structure, leaves: list[Any], traced: list[bool]
    ) -> None:
        self.structure, self.traced = structure, traced
        self._fixed = [None if t else a for a, t in zip(leaves, traced, strict=True)]

    def split(self, leaves: list[Any]) -> list[Any]:
        return [a for a, t in zip(leaves, self.traced, strict=True) if t]

    def join(self, traced: list[Any]) -> Any:
        rest, pairs = iter(traced), zip(self._fixed, self.traced, strict=True)
        return self.structure.unflatten(next(rest) if t else a for a, t in pairs)

    def holds(self, structure: Structure, leaves: list[Any]) -> bool:
        triples = zip(leaves, self._fixed, self.traced, strict=True)
        return structure == self.structure and all(t or a is b for a, b, t in triples)


class Traced(NamedTuple):
    layout: Layout
    trace: Fingerprint


def choose_traced(
    jax: Any, traced: Callable[[list[bool]], Traced | None], leaves: list[Any]
) -> Traced | None:
    """Trace as many of the leaves as can be without changing the value of f.

    A slice or a shape needs a leaf's value. And f may compute with a leaf before x
    comes in, as in t − t[0], which NumPy does with more digits than JAX.
    """
    kinds = [_kind(jax, leaf) for leaf in leaves]
    masks = dict.fromkeys(tuple(k in allowed for k in kinds) for allowed in _TRACED)
    if not (most := next(filter(None, (traced([*m]) for m in masks)), None)):
        return None
    mask = most.layout.traced
    lossy = [t and _loses_digits(jax, a) for a, t in zip(leaves, mask, strict=True)]
    if not any(lossy):
        return most
    least = traced([t and not each for t, each in zip(mask, lossy, strict=True)])
    if least is None:  # some must be traced, as an array that a tracer indexes
        least = most
        for i in np.flatnonzero(lossy):
            fewer = [t and j != i for j, t in enumerate(least.layout.traced)]
            least = traced(fewer) or least
    if most.trace.arithmetic == least.trace.arithmetic:
        return most
    # Large arrays are costly to compile in, and it is often only a weight that f
    # computes with.
    pairs = zip(leaves, mask, least.layout.traced, strict=True)
    arrays = [must or (may and bool(np.ndim(leaf))) for leaf, may, must in pairs]
    some = traced(arrays) if arrays not in (mask, least.layout.traced) else None
    return some if some and some.trace.arithmetic == least.trace.arithmetic else least


def _kind(jax: Any, leaf: Any) -> str:
    """NumPy's letter for a plain array or a float, and "O" for anything else."""
    if isinstance(leaf, jax.Array) or type(leaf) in (np.ndarray, np.memmap):
        # A random key has no kind, and bfloat16 has "V".
        return str(getattr(leaf.dtype, "kind", "u")).replace("V", "f")
    return "f" if isinstance(leaf, float | np.floating) else "O"


def _loses_digits(jax: Any, leaf: Any) -> bool:
    """Whether JAX may compute with an array or a float less precisely than NumPy does.

    Without x64 it cuts them to 32 bits. And it averages short integers in float32.
    """
    if isinstance(leaf, jax.Array):
        return False
    dtype = np.result_type(leaf)
    short_integer = dtype.kind in "biu" and dtype.itemsize < 8
    return short_integer or bool(jax.dtypes.canonicalize_dtype(dtype) != dtype)
