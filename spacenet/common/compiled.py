"""These decorators compile hot loops with numba.

Numba's public `cache=True` runs stale code after a change in another file, may keep code where another user
can write, and fails on a damaged file. So this module extends numba's private cache class. If a release of
numba changes that class, nothing is cached.
"""

import contextlib
import hashlib
import inspect
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.extending import register_jitable

from spacenet.common.code_cache import code_cache_folder

try:
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys
except ImportError:
    FunctionCache = object  # It has none of _PRIVATE_METHODS, so nothing is cached.

_log = logging.getLogger(__name__)

P = ParamSpec("P")
R = TypeVar("R")

# Fast-math is off, because results must repeat. The GIL is released, so that threads can share the work.
_OPTIONS = {"nogil": True, "no_cfunc_wrapper": True}
_PRIVATE_METHODS = ("load_overload", "save_overload", "_load_overload", "_index_key")


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile the function on its first use, and keep the code on disk if there is a safe place for it."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if (folder := code_cache_folder()) is not None:
        try:
            dispatcher._cache = _Cache(function, folder)
        except Exception as error:  # A changed private class can raise anything.
            _log.info("%s is compiled in every run: %r", function.__name__, error)
    return cast(Callable[P, R], dispatcher)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a part of a hot loop, to be compiled into its callers. Called from Python, it runs as Python.

    Reference counting would slow a short loop, so it is off, and the function cannot make an array.
    """
    return cast(Callable[P, R], register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function))


class _Cache(FunctionCache):  # type: ignore[misc]
    """This is numba's cache, in a checked folder. A damaged file or a full disk costs only a compilation."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        if missing := [name for name in _PRIVATE_METHODS if not hasattr(FunctionCache, name)]:
            raise TypeError(f"the cache of numba {numba.__version__} has no {missing[0]}")
        users_setting = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = users_setting
        # Numba falls back on places of its own, which nobody has checked.
        if not Path(self.cache_path).is_relative_to(folder):
            raise PermissionError(f"numba chose {self.cache_path}, which is outside {folder}")
        self._function = function
        self._key_was_used = False

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        try:
            return self._load_current(*arguments, **options)
        except Exception as error:  # Unpickling can raise anything.
            _log.info("Could not load %s from the cache: %r", self._function.__name__, error)
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        try:
            super().save_overload(*arguments, **options)
        except Exception as error:
            _log.info("Could not keep %s in the cache: %r", self._function.__name__, error)

    def _load_current(self, signature: Any, context: Any) -> Any:
        # The base class first imports the whole compiler: 0.4 s and 40 MB that loading does not need.
        rtsys.initialize(context)
        code = self._load_overload(signature, context)
        # If numba found the code without calling `_index_key` below, the code may be stale.
        return code if self._key_was_used else None

    def _index_key(self, *arguments: Any, **options: Any) -> Any:
        """Return numba's cache key, with a fingerprint of the functions that this one calls.

        Numba watches only a function's own file, and would run stale copies of code from other files.
        """
        self._key_was_used = True
        return super()._index_key(*arguments, **options), _fingerprint(self._function)


@cache
def _fingerprint(function: Callable[..., Any]) -> str:
    """Return a hash of the source files of the function and of all that it calls, and of their constants."""
    digest = hashlib.sha256()
    waiting, seen = [function], {function}
    while waiting:
        current = waiting.pop()
        digest.update(Path(inspect.getfile(current)).read_bytes())
        for name in current.__code__.co_names:
            value = current.__globals__.get(name)
            value = getattr(value, "py_func", value)
            if isinstance(value, int | float):
                digest.update(f"{name}={value!r}".encode())
            elif inspect.isfunction(value) and value not in seen:
                seen.add(value)
                waiting.append(value)
    return digest.hexdigest()
