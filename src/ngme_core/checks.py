"""Checks that turn a caller's arrays into what the kernels take."""

import numpy as np
from numpy.typing import ArrayLike

from ngme_core.codes import Floats, Ints


def floats(value: ArrayLike, name: str, shape: tuple[int | None, ...] | None = None) -> Floats:
    """`value` as finite, contiguous doubles. None in `shape` allows any length."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has a masked value")
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if shape is not None and (
        array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True))
    ):
        wanted = ", ".join("any" if n is None else str(n) for n in shape)
        raise ValueError(f"{name} has the shape {array.shape}, not ({wanted})")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has a value that is not finite")
    return np.asarray(array, dtype=np.float64, order="C")


def offsets(value: ArrayLike, name: str, total: int) -> Ints:
    """`value` as the offsets of consecutive, non-empty groups of `total` items."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    array = np.ascontiguousarray(array, dtype=np.int64)
    if array.ndim != 1 or len(array) < 2 or array[0] != 0 or array[-1] != total or np.diff(array).min() < 1:
        raise ValueError(f"{name} must rise from 0 to {total}")
    return array


def stream_key(rng: np.random.Generator) -> int:
    """A seed for the kernels' own generators."""
    return int(rng.integers(2**63))
