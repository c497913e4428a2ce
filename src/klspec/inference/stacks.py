"""Products of stacks of small matrices and stacks of vectors."""

from klspec.base.arrays import Array


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def left_times(vectors: Array, matrices: Array) -> Array:
    return (vectors[:, None, :] @ matrices)[:, 0]
