"""The decorators for hot loops."""

import contextlib
import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from spacenet.code_cache import code_cache_folder

P = ParamSpec("P")
R = TypeVar("R")

# No fast-math: results must repeat. Without the lock, threads can share the work.
_OPTIONS = {"nogil": True, "no_cfunc_wrapper": True}


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile with numba on first use, and keep the result on disk if there is a safe place for it."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if (folder := code_cache_folder()) is not None:
        dispatcher._cache = _Cache(function, folder)
    return cast(Callable[P, R], dispatcher)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """For a part of a hot loop. It is compiled into its callers; called from Python, it runs as Python.

    It counts no references, which would slow a short loop, so it cannot make an array.
    """
    return cast(Callable[P, R], register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function))


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, in a folder of our choice. A damaged file or a full disk costs only a compilation."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        users_setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = users_setting
        # Numba falls back on places of its own, which nobody has checked.
        if not Path(self.cache_path).is_relative_to(folder):
            self.disable()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # The base class first imports the whole compiler: 0.4 s and 40 MB that loading does not need.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # Unpickling can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Numba watches a function's own file alone, and would run stale copies of code from others."""
        return super()._index_key(signature, codegen), _fingerprint(self._py_func)


@cache
def _fingerprint(function: Callable[..., Any]) -> str:
    """Changes with the source of the function, of any that it calls, or with a constant that they read."""
    digest, waiting, seen = hashlib.sha256(), [function], {function}
    while waiting:
        one = waiting.pop()
        digest.update(Path(inspect.getfile(one)).read_bytes())
        for name in one.__code__.co_names:
            value = one.__globals__.get(name)
            value = getattr(value, "py_func", value)
            if isinstance(value, int | float):
                digest.update(f"{name}={value!r}".encode())
            elif inspect.isfunction(value) and value not in seen:
                seen.add(value)
                waiting.append(value)
    return digest.hexdigest()
