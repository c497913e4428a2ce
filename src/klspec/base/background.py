"""The background: a share of the open beam that no thickness attenuates."""

from klspec.base.arrays import Array


def with_background(primary: Array, background: float | Array, open_beam: float | Array = 1.0) -> Array:
    """Return (1 - b) T + b, for a `primary` signal T on the scale of `open_beam`."""
    return primary + background * (open_beam - primary)
