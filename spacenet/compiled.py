"""The decorator for hot loops."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile with numba on first use and keep the result on disk. No fast-math: results must repeat."""
    return cast(Callable[P, R], numba.njit(cache=True, nogil=True)(function))
