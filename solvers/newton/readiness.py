"""Whether the compiled kernel is worth waiting for."""

import sys
from functools import cache

# NumPy solves about so many problems in the time that it takes to load the kernel from disk, or to compile it.
# A count, unlike a clock, is repeatable.
_FITS_THAT_REPAY_LOADING, _FITS_THAT_REPAY_COMPILING = 300, 5000
# Beyond this many rays, the time of a fit grows in proportion to them.
_RAYS_OF_A_SMALL_FIT = 250

_fits_asked = 0.0


def kernel_repays(fits: int, rays: int = 0) -> bool:
    """Count `fits` more, and say whether to use the kernel: it is loaded already, or enough work has added up."""
    global _fits_asked
    _fits_asked += fits * max(rays / _RAYS_OF_A_SMALL_FIT, 1)
    if _fits_asked >= _FITS_THAT_REPAY_COMPILING or _is_loaded():
        return True
    return _fits_asked >= _FITS_THAT_REPAY_LOADING and _is_on_disk()


def _is_loaded() -> bool:
    # Importing the kernel in order to ask would load Numba, which is itself slow.
    fit = getattr(sys.modules.get("klspec.solvers.newton.kernel"), "fit", None)
    # With Numba switched off, the kernel is plain Python and has no signatures.
    return fit is not None and bool(getattr(fit, "signatures", True))


@cache
def _is_on_disk() -> bool:
    from klspec.solvers.newton import kernel

    # Numba has no public way to ask. Its index is empty if the source or Numba has changed since.
    try:
        return bool(kernel.fit._cache._cache_file._load_index())  # type: ignore[attr-defined]
    except (AttributeError, OSError):
        return False
