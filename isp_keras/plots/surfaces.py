"""Iso-surfaces by marching cubes."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.result import Result
from isp_keras.waves.meshes import zeros_of

ISO_LEVEL = 0.3


class Surface(NamedTuple):
    vertices: ndarray
    faces: ndarray


def result_surfaces(result: Result) -> tuple[Surface | None, Surface | None]:
    """Of the truth and of the reconstruction: their outlines if the method drew one, and else `iso_surface`."""
    if result.outline:
        true, found = (_outlined(result, prefix) for prefix in ("true_", ""))
        return true, found
    true = None if result.true_source is None else iso_surface(result.true_source, result.axes)
    return true, iso_surface(result.source, result.axes)


def _outlined(result: Result, prefix: str) -> Surface | None:
    faces = result.outline.get(f"{prefix}faces")
    return Surface(result.outline[f"{prefix}vertices"], faces) if faces is not None and len(faces) else None


def iso_surface(volume: ndarray, axes: ndarray) -> Surface | None:
    """Where |f| is 30% of its peak, in the grid's coordinates; None if the volume is flat.

    The absolute value lets a negative source, or part of one, show too.
    """
    size = np.abs(volume)
    if not size.min() < ISO_LEVEL * size.max():
        return None
    # Marching cubes works in single precision, so it gets values near 1 whatever the unit.
    return Surface(**zeros_of([size / size.max() - ISO_LEVEL], axes))
