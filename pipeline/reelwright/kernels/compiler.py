"""Numba, as the loops here use it."""

from typing import Any, cast

import numba

from reelwright.kernels import Function

# No approximations. A sum may be reordered, by its length alone.
_LIBERTIES = {"nnan", "ninf", "nsz", "contract", "reassoc"}


def compiled(function: Function) -> Function:
    """Compiled at its first call, and kept on disk until the file that holds it changes."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _LIBERTIES}
    try:
        return cast(Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # nowhere to keep it
        return cast(Function, numba.njit(function, **options))
