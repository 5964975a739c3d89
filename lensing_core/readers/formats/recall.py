"""What has been read or worked out, kept for as long as other patches or channels may need it."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")


class Recall:
    """Keeps results within `kept`, and nothing outside it. Nobody may change what it gives."""

    def __init__(self, name: str) -> None:
        self._found: ContextVar[dict[Hashable, Any] | None] = ContextVar(name, default=None)

    @contextmanager
    def kept(self) -> Iterator[None]:
        so_far = self._found.get()
        token = self._found.set({} if so_far is None else so_far)
        try:
            yield
        finally:
            self._found.reset(token)

    def once(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """Return what `find` gives, or gave for the same `key`."""
        if (found := self._found.get()) is None:
            return find()
        if key not in found:
            found[key] = find()
        return found[key]

    def remembered(self, function: Callable[Arguments, Found]) -> Callable[Arguments, Found]:
        """Return a `function` that is called `once` for the same arguments."""

        @wraps(function)
        def recalled(*arguments: Arguments.args, **named: Arguments.kwargs) -> Found:
            key = function, arguments, *named.items()
            return self.once(key, partial(function, *arguments, **named))

        return recalled


OF_FILES = Recall("files")  # their headers, while many patches are read
OF_A_PATCH = Recall("patch")  # its pixels, masks and hits, while its channels are read
