"""Tell whether two JAX traces compute the same thing, and how precisely."""

from collections import Counter
from typing import Any

import numpy as np

# The functions that these operations hold are new in each trace, and change no value.
_NO_EFFECT = ("custom_jvp_call", "custom_vjp_call", "debug_")
# These copy numbers, and combine none.
_COPIES = {
    *("broadcast_in_dim", "convert_element_type", "copy", "device_put"),
    *("reshape", "rev", "slice", "squeeze", "transpose"),
}


class Fingerprint:
    """The operations and the constants of a trace, nested ones included.

    JAX's own text of a trace would not do, since it leaves the constants out.
    """

    def __init__(self, jax: Any, item: Any) -> None:
        self._jax = jax
        self.operations: Counter[str] = Counter()
        self._parts: list[Any] = []
        self._functions: list[Any] = []
        self._seen: dict[Any, int] = {}
        self._add(item)
        self._seen.clear()  # let go of the traces

    def matches(self, other: "Fingerprint | None", strict: bool) -> bool:
        """Only if `strict` must callbacks be the same: f may make them at each call."""
        if other is None or self._parts != other._parts:
            return False
        return not strict or self._functions == other._functions

    @property
    def arithmetic(self) -> dict[str, int]:
        """How often it has each operation that computes."""
        return {name: k for name, k in self.operations.items() if name not in _COPIES}

    def _add(self, item: Any) -> None:
        if hasattr(item, "eqns"):
            self._add_program(item)
        elif isinstance(item, tuple | list):
            self._parts.append(len(item))
            for each in item:
                self._add(each)
        elif hasattr(item, "__array__") and not isinstance(item, type):
            if self._jax.dtypes.issubdtype(item.dtype, self._jax.dtypes.prng_key):
                item = self._jax.random.key_data(item)
            array = np.asarray(item)
            self._parts.append((array.dtype, array.shape, array.tobytes()))
        elif callable(item) and not isinstance(item, type):
            self._functions.append(item)
        else:  # NaN differs from itself, and -0.0 equals 0.0
            self._parts.append(
                repr(item) if isinstance(item, float | complex) else item
            )

    def _add_program(self, program: Any) -> None:
        if program in self._seen:
            self._parts.append(("again", self._seen[program]))
            return
        self._seen[program] = len(self._seen)
        self._add(getattr(program, "consts", ()))
        jaxpr = getattr(program, "jaxpr", program)
        numbers: dict[Any, int] = {}

        def add_variables(variables: list[Any]) -> None:
            self._parts.append(len(variables))
            for each in variables:
                self._parts.append(each.aval)
                if hasattr(each, "val"):
                    self._add(each.val)
                else:
                    self._parts.append(numbers.setdefault(each, len(numbers)))

        add_variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self.operations[name] += 1
            self._parts.append(name)
            add_variables([*equation.invars, *equation.outvars])
            for key, value in equation.params.items():
                if not name.startswith(_NO_EFFECT) or hasattr(value, "eqns"):
                    self._add((key, value))
        add_variables(jaxpr.outvars)


def passes_through_single(jax: Any, program: Any, varying: list[bool]) -> bool:
    """Whether a float of under 64 bits depends on the inputs that are `varying`."""
    jaxpr = getattr(program, "jaxpr", program)
    # A loop or a branch passes on only the last of its inputs.
    varying = ([False] * len(jaxpr.invars) + varying)[len(varying) :]
    known = {id(v) for v, varies in zip(jaxpr.invars, varying, strict=True) if varies}
    for equation in jaxpr.eqns:
        if not any(inputs := [id(v) in known for v in equation.invars]):
            continue
        for v in equation.outvars:
            if jax.dtypes.issubdtype(getattr(v.aval, "dtype", bool), np.inexact):
                if jax.numpy.finfo(v.aval.dtype).bits < 64:
                    return True
                known.add(id(v))
        inner = jax.tree.leaves(list(equation.params.values()))
        programs = (each for each in inner if hasattr(each, "eqns"))
        if any(passes_through_single(jax, each, inputs) for each in programs):
            return True
    return False
