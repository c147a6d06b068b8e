"""Lets a watcher see that a long computation is still running, and which it is."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
WATCHER: ContextVar[Callable[[str], None] | None] = ContextVar("watcher", default=None)
TASK = ContextVar("task", default="computing a step")


def beat() -> None:
    """Called before each product, and each call to the user's objective."""
    if watcher := WATCHER.get():
        watcher(TASK.get())


@contextmanager
def using(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
