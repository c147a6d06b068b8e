"""Values, gradients and products from JAX."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._linalg.types import Array
from .backend import Audit, Call, Product, Result
from .jax_arguments import Layout, Structure, Traced, choose_traced, flatten
from .jax_traces import Fingerprint, passes_through_single
from .region import Region

_KEPT = 16  # compiled programs, for runs that alternate between sets of data
# How JAX says that an operation has no derivative of the kind that was asked for.
_REFUSALS = (TypeError, ValueError, NotImplementedError, IndexError)
# Operations whose derivatives need not be those of their values.
_DOUBTFUL = ("custom_", "stop_gradient")


class _Form(NamedTuple):
    """For a scalar or for a vector. Each takes JAX, f, and a program's inputs."""

    value: Callable[..., Any]
    gradient: Callable[..., Any]


class _Program:
    """f and its derivatives for one trace. With no trace, nothing is compiled.

    Their `inputs` are a layout, x and the traced leaves.
    """

    def __init__(
        self, jax: Any, f: Any, trace: Fingerprint | None, form: _Form
    ) -> None:
        self._jax, self._f, self.trace, self._form = jax, f, trace, form
        self._modes: list[Any] = []
        self.uses: set[str] = set()
        doubtful = not trace or any(op.startswith(_DOUBTFUL) for op in trace.operations)
        self.audit = Audit.SOMETIMES if doubtful else Audit.NEVER
        self._compiled = trace is not None
        self.value = self._compile(partial(form.value, jax, f))
        self._build_derivatives()

    def gradient(self, *inputs: Any) -> Any:
        """The value and the gradient."""
        try:
            return self._gradient(*inputs)
        except _REFUSALS as error:
            if self._compiled:  # a derivative rule may need values, as NumPy does
                self._compiled = False
                self._build_derivatives()
                return self.gradient(*inputs)
            self.value(*inputs)  # an error of f's own leaves as it is
            raise ValueError(
                "JAX cannot take the gradient of f. Compute f from x with jax.numpy, "
                "give any callback or while_loop a rule with jax.custom_vjp, or pass f "
                f"to minimize without from_jax, to use differences. The cause: {error}"
            ) from error

    def products(self, *inputs: Any) -> Product:
        linear = None

        def product(p: Array) -> Result | None:
            nonlocal linear
            while self._modes:
                with suppress(*_REFUSALS):
                    linear = linear or self._modes[0](*inputs)
                    return np.asarray(self._apply(linear, p.astype(inputs[1].dtype)))
                if p.ndim == 2:  # perhaps it is only `vmap` that is refused
                    columns: list[Any] = [product(each) for each in p.T]
                    return np.column_stack(columns) if self._modes else None
                linear, self._modes = None, self._modes[1:]
            return None

        return product

    def _build_derivatives(self) -> None:
        jax = self._jax
        gradient, apply = (
            partial(self._form.gradient, jax, self._f),
            partial(_apply, jax),
        )
        self._gradient = self._compile(gradient)
        self._apply = jax.jit(apply) if self._compiled else apply
        # H is symmetric, so where forward mode is refused, reverse mode gives H @ p.
        modes = (partial(_linearize, m, gradient) for m in (jax.linearize, jax.vjp))
        self._modes = [self._compile(each) for each in modes]

    def _compile(self, function: Any) -> Any:
        if self._compiled:
            return _executable(self._jax, function)
        asarray = self._jax.numpy.asarray
        return lambda layout, x, traced: function(layout, asarray(x), traced)


class _Binding(NamedTuple):
    """The program for one layout of `args`, and for these types of x and the rest."""

    program: _Program
    layout: Layout
    types: list[Any]


class Jax:
    """A compiled program stands for f only as long as f gives the same trace."""

    def __init__(self, jax: Any, f: Callable[..., Any], region: Region) -> None:
        self._jax, self._f, self._region = jax, f, region
        self._programs: list[_Program] = []
        self._binding: _Binding | None = None

    @property
    def _form(self) -> _Form:
        return _Form(_value, _gradient)

    def forget(self) -> None:
        self._binding = None

    def refresh(self, call: Call) -> bool:
        old = self._binding
        if old is None or old.program.trace is None:
            return False
        return self._bind(call, strict=False).program is not old.program

    def value(self, call: Call) -> Result:
        program, inputs = self._prepare(call, "value")
        return np.asarray(program.value(*inputs))

    def gradient(self, call: Call) -> Result:
        return self.probe(call)[1]

    def probe(self, call: Call) -> tuple[Result, Result]:
        program, inputs = self._prepare(call, "gradient")
        value, g = program.gradient(*inputs)
        return value, np.asarray(g)

    def linearize(self, call: Call) -> tuple[Product, Audit]:
        program, inputs = self._prepare(call, "products")
        return program.products(*inputs), program.audit

    def _vector(self, call: Call) -> Result:
        return self._region.cast(call.x, self._jax.dtypes.canonicalize_dtype(float))

    def _prepare(self, call: Call, use: str) -> tuple[_Program, tuple[Any, ...]]:
        x, binding = self._vector(call), self._binding
        leaves, structure = flatten(self._jax, call.args)
        if (
            binding is None
            or not binding.layout.holds(structure, leaves)
            or binding.types != _types([x, *binding.layout.split(leaves)])
        ):
            binding = self._bind(call, strict=True)
        elif binding.program.trace and use not in binding.program.uses:
            # JAX is about to read f again, and must find what the trace holds.
            binding = self._bind(call, strict=False)
        binding.program.uses.add(use)
        return binding.program, (binding.layout, x, binding.layout.split(leaves))

    def _bind(self, call: Call, strict: bool) -> _Binding:
        x, (leaves, structure) = self._vector(call), flatten(self._jax, call.args)
        traced = partial(self._traced, x, structure, leaves)
        old, found = self._binding, None
        if old and not strict and old.layout.structure == structure:
            found = traced(old.layout.traced)  # one trace will do if f is as it was
            if found and not found.trace.matches(old.program.trace, strict):
                found = None
        found = found or choose_traced(self._jax, traced, leaves)
        layout, trace = found or (Layout(structure, leaves, [True] * len(leaves)), None)
        inputs = layout.split(leaves)
        program = self._program(trace, strict, layout, x, inputs)
        self._binding = binding = _Binding(program, layout, _types([x, *inputs]))
        return binding

    def _traced(
        self, x: Result, structure: Structure, leaves: list[Any], mask: list[bool]
    ) -> Traced | None:
        layout = Layout(structure, leaves, mask)
        # If the fault is f's own, it recurs uncompiled.
        with suppress(Exception), np.errstate(over="ignore"):
            return Traced(layout, self._trace(layout, x, layout.split(leaves)))
        return None

    def _program(
        self, trace: Fingerprint | None, strict: bool, *inputs: Any
    ) -> _Program:
        if trace is None:
            return _Program(self._jax, _linked(self._jax, self._f), None, self._form)
        same = (each for each in self._programs if trace.matches(each.trace, strict))
        if (program := next(same, None)) is None:
            program = _Program(self._jax, self._tagged(*inputs), trace, self._form)
        others = [each for each in self._programs if each is not program]
        self._programs = [program, *others][:_KEPT]
        return program

    def _tagged(self, layout: Layout, x: Result, traced: list[Any]) -> Any:
        """f, made to return float32 if x passes through that on its way to float64."""
        jax, f = self._jax, self._f
        if x.dtype != np.float64:
            return f
        trace = jax.make_jaxpr(partial(self._form.value, jax, f, layout))(x, traced)
        if not passes_through_single(jax, trace, [True] + [False] * len(traced)):
            return f
        single = partial(jax.numpy.asarray, dtype=np.float32)
        return lambda *arguments: jax.tree.map(single, f(*arguments))

    def _trace(self, layout: Layout, *rest: Any) -> Fingerprint:
        def jaxpr(function: Any) -> Any:
            # JAX keeps traces by the identity of the function, so this one must be new.
            return jax.make_jaxpr(partial(function, jax, self._f, layout))(*rest)

        jax = self._jax
        trace = Fingerprint(jax, [layout.traced, value := jaxpr(self._form.value)])
        if trace.operations.keys() & {"pure_callback", "io_callback"}:
            # The trace hides the data that a callback reads, but its rule may hold it.
            with suppress(*_REFUSALS):
                return Fingerprint(
                    jax, [layout.traced, value, jaxpr(self._form.gradient)]
                )
        return trace


class JaxRows(Jax):
    """For a vector, whose gradient is its Jacobian."""

    @property
    def _form(self) -> _Form:
        return _Form(_rows, _jacobian)

    def as_weights(self, v: Array) -> Any:
        """As JAX's own array, which is always traced."""
        return self._jax.numpy.asarray(v)

    def weighted(self, x: Any, v: Any, *args: Any) -> Any:
        rows = _flat(self._jax, self._f(x, *args))
        return self._jax.numpy.where(v != 0, v.astype(rows.dtype) * rows, 0.0).sum()


def _executable(jax: Any, function: Any) -> Any:
    """As `jax.jit`, but its trace is not kept.

    While a trace lives, JAX reuses its 32-bit copies of NumPy's arrays in every later
    trace, and so misses any change that is made to them in place.
    """
    compiled: dict[Any, Any] = {}

    def call(layout: Layout, x: Any, traced: list[Any]) -> Any:
        places = tuple(getattr(a, "committed", False) and a.sharding for a in traced)
        if places not in compiled:
            lowered = jax.jit(partial(function, layout)).lower(x, traced)
            compiled[places] = lowered.compile()
        return compiled[places](x, traced)

    return call


def _types(leaves: list[Any]) -> list[Any]:
    return [
        (type(each), getattr(each, "shape", ()), getattr(each, "dtype", None))
        for each in leaves
    ]


def _linked(jax: Any, f: Any) -> Any:
    """f, which may return a finite constant only once a value has depended on x."""
    linked = False

    def checked(x: Any, *args: Any) -> Any:
        nonlocal linked
        result = f(x, *args)
        parts = jax.tree.leaves(result)
        linked = linked or any(isinstance(each, jax.core.Tracer) for each in parts)
        if isinstance(x, jax.core.Tracer) and not linked and np.isfinite(result).all():
            raise TypeError("the value of f is not linked to x, as after item()")
        return result

    return checked


def _value(jax: Any, f: Any, layout: Layout, x: Any, traced: list[Any]) -> Any:
    result = f(x, *layout.join(traced))
    if isinstance(result, tuple | list | None) or np.size(result) != 1:
        got = getattr(result, "shape", type(result).__name__)
        raise ValueError(f"f must return a scalar, got {got}")
    return jax.numpy.reshape(result, ())


def _gradient(jax: Any, f: Any, *inputs: Any) -> Any:
    value, g = jax.value_and_grad(partial(_value, jax, f), 1)(*inputs)
    return value, g.astype(value.dtype)  # as precise as f, whatever x is


def _flat(jax: Any, result: Any) -> Any:
    if not (parts := jax.tree.leaves(result)):
        raise ValueError(f"f must return numbers, got {result!r}")
    return jax.numpy.concatenate([jax.numpy.ravel(each) for each in parts])


def _rows(jax: Any, f: Any, layout: Layout, x: Any, traced: list[Any]) -> Any:
    return _flat(jax, f(x, *layout.join(traced)))


def _jacobian(jax: Any, f: Any, layout: Layout, x: Any, traced: list[Any]) -> Any:
    """In as many passes as it has rows or columns, whichever are fewer."""
    rows = partial(_rows, jax, f, layout, traced=traced)
    value = rows(x)
    if value.size >= x.size:
        with suppress(*_REFUSALS):
            return value, jax.jacfwd(rows)(x).astype(value.dtype)
        pull = jax.vjp(rows, x)[1]
        with suppress(*_REFUSALS):  # Jᵀ is the derivative of u ↦ Jᵀu
            return value, jax.jacrev(lambda u: pull(u)[0])(value).T.astype(value.dtype)
        axis = partial(jax.nn.one_hot, num_classes=value.size, dtype=value.dtype)
        J = jax.lax.map(lambda i: pull(axis(i))[0], np.arange(value.size))
        return value, J.astype(value.dtype)
    return value, jax.jacrev(rows)(x).astype(value.dtype)


def _linearize(mode: Any, gradient: Any, layout: Layout, x: Any, traced: Any) -> Any:
    """The linear map, and an empty array in the precision of f."""

    def slope(x: Any) -> Any:
        g = gradient(layout, x, traced)[1]
        return g.astype(x.dtype), g[:0]

    return mode(slope, x, has_aux=True)[1:]


def _apply(jax: Any, linearized: Any, p: Any) -> Any:
    linear, like = linearized

    def product(v: Any) -> Any:
        return jax.tree.leaves(linear(v))[0].astype(like.dtype)

    return product(p) if p.ndim == 1 else jax.vmap(product, 1, 1)(p)
