"""Values, gradients and products from PyTorch."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._linalg.blas import irregular
from .._linalg.checks import numeric
from .._linalg.types import Array
from .backend import Audit, Call, Product, Result
from .region import Region

# How PyTorch, or f itself, refuses an x of the wrong type.
_REFUSALS = (AssertionError, RuntimeError, TypeError, ValueError)
_ABOUT_TYPES = re.compile(r"dtype|scalar type|double|float|fp32", re.IGNORECASE)
# The node that `once_differentiable` leaves in a gradient's graph. It is cut off from
# x, so `autograd.grad` never runs it, and no error is raised.
_DEAD_END = "torch::autograd::Error"
_BATCH_ENTRIES = 2**22  # of a Jacobian, or of the identity, in one batch


class _Pass(NamedTuple):
    """A forward pass; and the gradient, with its graph, once that is known."""

    call: Call
    leaf: Any
    value: Any
    gradient: Any = None


class Torch:
    """Nothing is compiled, so all that is assumed of f is the types that it uses."""

    def __init__(self, torch: Any, f: Callable[..., Any], region: Region) -> None:
        self._torch, self._f, self._region = torch, f, region
        self.forget()

    def forget(self) -> None:
        self._dtype: Any = None
        self._precision: Any = None  # of the value, if its own type overstates that
        self._overwrites = False
        self._forward: _Pass | None = None
        self._backward: _Pass | None = None

    def refresh(self, call: Call) -> bool:
        before = self._dtype, self._precision
        if self._dtype is np.float32 or self._precision:
            with suppress(*_REFUSALS):
                self._evaluate(call, np.float64, afresh=True)
        return (self._dtype, self._precision) != before

    def value(self, call: Call) -> Result:
        self._forward = None  # free its memory first
        self._forward = done = self._run(call)
        return _to_numpy(done.value)

    def gradient(self, call: Call) -> Result:
        done, self._forward, self._backward = self._forward, None, None
        if not (done and call.repeats(done.call)):
            done = self._run(call)
        self._backward = done = self._with_graph(done)
        return _to_numpy(self._slope(done) if done.gradient is None else done.gradient)

    def probe(self, call: Call) -> tuple[Result, Result]:
        done = self._run(call)
        return _to_numpy(done.value), _to_numpy(self._slope(done))

    def linearize(self, call: Call) -> tuple[Product, Audit]:
        done = self._backward
        if not (done and call.repeats(done.call)):
            done = self._with_graph(self._run(call))
        custom = self._torch.autograd.function.BackwardCFunction
        if not any(isinstance(node, custom) for node in _nodes(done.value)):
            # `detach` leaves no mark on the graph.
            return partial(self._product, done), Audit.SOMETIMES
        if any(node.name() == _DEAD_END for node in _nodes(done.gradient)):
            done = done._replace(gradient=None)
        return partial(self._product, done), Audit.ALWAYS

    @contextmanager
    def _recording(self) -> Iterator[None]:
        """Undo the caller's `no_grad` or `inference_mode`."""
        with self._torch.inference_mode(False), self._torch.enable_grad():
            yield

    def _run(self, call: Call) -> _Pass:
        known = self._dtype
        try:
            return self._evaluate(call, known or np.float64)
        except _REFUSALS as error:  # float64 may have met float32 data, or the reverse
            untried = known is None and isinstance(error, RuntimeError)
            if not (untried or _ABOUT_TYPES.search(str(error))):
                raise
            other = np.float64 if known is np.float32 else np.float32
            return self._evaluate(call, other)

    def _evaluate(self, call: Call, dtype: Any, afresh: bool = False) -> _Pass:
        torch = self._torch
        with self._recording():
            vector = self._region.cast(call.x, dtype)
            leaf = torch.tensor(vector, device="cpu", requires_grad=True)
            usable = (
                each.clone() if torch.is_tensor(each) and each.is_inference() else each
                for each in call.args
            )
            try:
                value = self._shaped(self._call(leaf, tuple(usable)), leaf)
            except RuntimeError as error:
                if "inference tensor" not in str(error).lower():
                    raise
                raise ValueError(
                    "f uses a tensor that was made under torch.inference_mode(), which "
                    "PyTorch cannot differentiate through: make or clone it outside "
                    "that mode, or pass it in args, outside any container"
                ) from error
        if value.requires_grad:  # an early `return math.inf` accepts any type
            if afresh or self._dtype is not dtype:
                self._precision = self._hidden_precision(value, leaf)
                self._dtype = dtype
            with self._recording():
                value = value.to(self._precision or value.dtype)
        return _Pass(call, leaf, value)

    def _call(self, leaf: Any, args: tuple[Any, ...]) -> Any:
        """f gets a copy of x. If it overwrites that, the graph needs copies too."""
        torch, x = self._torch, leaf.clone()
        if self._overwrites:
            keep = torch.autograd.graph.saved_tensors_hooks
            with keep(lambda saved: saved.detach().clone(), lambda saved: saved):
                return self._f(x, *args)
        origin, result = x.grad_fn, self._f(x, *args)
        self._overwrites = x.grad_fn is not origin or not torch.equal(x, leaf)
        return self._call(leaf, args) if self._overwrites else result

    def _hidden_precision(self, value: Any, leaf: Any) -> Any:
        """float32, if that lies between x and a value in float64; or else None.

        A float64 scalar such as x[0], times float32 data, is float32. A later sum with
        float64 hides that, so a backward pass notes the types on the way.
        """
        torch, types = self._torch, set[Any]()
        if value.dtype != torch.float64:
            return None

        def note(gradients: Any) -> None:
            types.update(g.dtype for g in gradients if g is not None)

        hooks = [node.register_prehook(note) for node in _nodes(value)]
        with self._recording(), suppress(RuntimeError):
            torch.autograd.grad(value.sum(), leaf, retain_graph=True, allow_unused=True)
        for hook in hooks:
            hook.remove()
        single = torch.float32, torch.complex64
        return torch.float32 if types.intersection(single) else None

    def _shaped(self, result: Any, leaf: Any) -> Any:
        torch = self._torch
        if isinstance(result, int | float | np.number | np.ndarray):
            result = torch.tensor(result, dtype=leaf.dtype, device="cpu")
        if not torch.is_tensor(result) or result.numel() != 1:
            got = getattr(result, "shape", type(result).__name__)
            raise ValueError(f"f must return a scalar, got {got}")
        return result.reshape(())

    def _with_graph(self, done: _Pass) -> _Pass:
        try:
            return done._replace(gradient=self._slope(done, True))
        except RuntimeError:  # as when a backward pass hands its input to NumPy
            return done

    def _slope(self, done: _Pass, graph: bool = False) -> Any:
        """The gradient, as precise as f is."""
        torch, value, g = self._torch, done.value, None
        with self._recording():
            if value.requires_grad:
                (g,) = torch.autograd.grad(
                    value, done.leaf, create_graph=graph, allow_unused=True
                )
            if g is None and math.isfinite(value.item()):
                raise ValueError(
                    "f must be computed from x by PyTorch operations, but its value is "
                    "not linked to x. Look in f for detach(), item(), float(), NumPy, "
                    "torch.tensor(), no_grad or inference_mode. Outside its domain, "
                    "return math.inf rather than a large constant"
                )
            return (torch.zeros_like(done.leaf) if g is None else g).to(value.dtype)

    def _product(self, done: _Pass, p: Array) -> Result | None:
        torch, g = self._torch, done.gradient
        if g is None:
            return None
        if p.ndim == 2:
            columns: list[Any] = [self._product(done, each) for each in p.T]
            return None if any(c is None for c in columns) else np.column_stack(columns)
        result = None
        if g.requires_grad:
            v = torch.tensor(np.ascontiguousarray(p), dtype=g.dtype, device=g.device)
            try:
                (result,) = torch.autograd.grad(
                    g, done.leaf, v, True, allow_unused=True
                )
            except RuntimeError:  # an operation has no second derivative
                return None
        return _to_numpy(torch.zeros_like(g) if result is None else result.to(g.dtype))


class TorchRows(Torch):
    """For a vector, whose gradient is its Jacobian."""

    def gradient(self, call: Call) -> Result:
        done = self._run(call)
        if not done.value.requires_grad:  # an error, unless x is outside the domain
            self._slope(done._replace(value=done.value.sum()))
            return np.full((done.value.numel(), call.x.size), math.nan)
        with self._recording():
            tall = done.value.numel() > call.x.size
            if not tall or (J := self._by_columns(done)) is None:
                J = self._by_rows(done.value, done.leaf)
        return _to_numpy(J.to(done.value.dtype))

    def _by_rows(self, outputs: Any, inputs: Any) -> Any:
        """A backward pass for each output, in batches whose memory is bounded."""
        torch, m = self._torch, outputs.numel()
        pull = partial(torch.autograd.grad, outputs, inputs, retain_graph=True)
        J = torch.empty((m, inputs.numel()), dtype=inputs.dtype)
        for index in torch.arange(m).split(max(_BATCH_ENTRIES // max(J.shape), 1)):
            axes = (index[:, None] == torch.arange(m)).to(outputs)
            try:
                (J[index],) = pull(axes, is_grads_batched=True)
            except RuntimeError:  # some operation cannot be batched
                J[index] = torch.stack([pull(axis)[0] for axis in axes])
        return J

    def _by_columns(self, done: _Pass) -> Any:
        """Jᵀ is the derivative of u ↦ Jᵀu, which takes a pass for each variable.

        None if that fails, or misses Jᵀu because a backward pass was not recorded.
        """
        torch, value = self._torch, done.value
        u = torch.tensor(irregular(value.numel())).to(value).requires_grad_()
        with suppress(RuntimeError):
            (image,) = torch.autograd.grad(value, done.leaf, u, create_graph=True)
            transposed, u = self._by_rows(image, u), u.detach()
            allowed = torch.finfo(value.dtype).eps ** 0.7 * (transposed.abs() @ u)
            if ((transposed @ u - image).abs() <= allowed).all():
                return transposed.T
        return None

    def as_weights(self, v: Array) -> Array:
        return v

    def weighted(self, x: Any, v: Array, *args: Any) -> Any:
        rows = self._shaped(self._f(x, *args), x)
        weights = self._torch.tensor(v, dtype=rows.dtype, device=rows.device)
        return (weights * rows)[weights != 0].sum()

    def _shaped(self, result: Any, leaf: Any) -> Any:
        torch, parts = self._torch, []
        for each in result if isinstance(result, tuple | list) else [result]:
            if not torch.is_tensor(each):
                each = torch.tensor(numeric(each, "the value of f"), dtype=leaf.dtype)
            parts.append(each.reshape(-1))
        return torch.cat(parts)


def _nodes(tensor: Any) -> set[Any]:
    """The graph that leads to `tensor`."""
    seen, stack = set(), [getattr(tensor, "grad_fn", None)]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen.add(node)
            stack += [each for each, _ in node.next_functions]
    return seen


def _to_numpy(tensor: Any) -> Result:
    return np.array(tensor.numpy(force=True))
