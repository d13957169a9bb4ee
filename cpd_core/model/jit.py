"""How every kernel is compiled."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Without "nnan" and "ninf": NaN marks a missing cell and −inf an impossible event.
_FAST_MATH = {"contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile serially and without the GIL: parallelism comes from the tasks."""
    return _compile(function, inline="never")


def inlined(function: Function) -> Function:
    """Compile into each caller, for the pieces of a hot loop."""
    return _compile(function, inline="always")


def _compile(function: Function, inline: Literal["never", "always"]) -> Function:
    jit = numba.njit(
        cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", inline=inline
    )
    try:
        return cast(Function, jit(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        user = hashlib.sha256(os.path.expanduser("~").encode()).hexdigest()[:8]
        folder = Path(tempfile.gettempdir()) / f"cpd-numba-{user}"
        folder.mkdir(mode=0o700, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise
        numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        return cast(Function, jit(function))
