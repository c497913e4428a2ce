"""Whether the compiled kernel is worth waiting for."""

from functools import cache

# NumPy solves about this many problems in the time that compiling takes. A count, unlike a clock, is repeatable.
_FITS_THAT_REPAY = 5000

_fits_asked, _repays = 0, False


def kernel_repays(fits: int) -> bool:
    """Count `fits` more, and say whether to use the kernel: it is compiled already, or enough work has added up."""
    global _fits_asked, _repays
    if not _repays:
        from klspec.solvers.newton import kernel

        _fits_asked += fits
        # With Numba switched off, the kernel is plain Python and has no signatures.
        loaded = bool(getattr(kernel.fit, "signatures", True))
        _repays = _fits_asked >= _FITS_THAT_REPAY or loaded or _is_on_disk()
    return _repays


@cache
def _is_on_disk() -> bool:
    from klspec.solvers.newton import kernel

    # Numba has no public way to ask. Its index is empty if the source or Numba has changed since.
    try:
        return bool(kernel.fit._cache._cache_file._load_index())  # type: ignore[attr-defined]
    except (AttributeError, OSError):
        return False
