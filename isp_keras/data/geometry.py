"""Normals and quadrature weights for sensors that are given as bare points."""

from contextlib import suppress

import numpy as np
from numpy import ndarray

from isp_keras.data.boundary import Boundary
from isp_keras.data.curves import curve_rule
from isp_keras.data.layout import Layout, NotClosed, encloses, fit_ring, flat_axes
from isp_keras.data.surfaces import surface_rule
from isp_keras.errors import InputError
from isp_keras.memo import remembered

# Given weights may differ from ours by this share in their sum. Rules differ by less, and units by far more.
_MEASURE_TOLERANCE = 0.15


def complete_boundary(points: ndarray, normals: ndarray | None, weights: ndarray | None) -> Boundary:
    """Fill in whichever of `normals` and `weights` the points determine; given normals keep their side.

    Only a closed boundary has weights. Of the open ones, only an arc or a cap has normals of its own.
    """
    if normals is not None and weights is not None:
        if not encloses(points, normals, weights):
            return Boundary(points, normals)
        distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
        # The points alone may say too little to check the weights by.
        with suppress(NotClosed):
            _require_same_measure(weights, _derive(points[distinct], normals[distinct])[1])
        return Boundary(points, normals, weights)
    try:
        derived_normals, derived_weights = _derive(points, normals)
    except NotClosed:
        return Boundary(points, _radial_normals(points) if normals is None else normals)
    if weights is not None:
        _require_same_measure(weights, derived_weights)
    # Copies, as users may change a boundary's arrays.
    normals = derived_normals.copy() if normals is None else normals
    return Boundary(points, normals, derived_weights.copy() if weights is None else weights)


@remembered
def _derive(points: ndarray, normals: ndarray | None) -> tuple[ndarray, ndarray]:
    if len(flat_axes(points)):
        raise NotClosed
    found, weights = curve_rule(points) if points.shape[1] == 2 else surface_rule(points, normals)
    return found.copy(), weights


def _radial_normals(points: ndarray) -> ndarray | None:
    ring = fit_ring(points)
    if len(flat_axes(points)) or ring.layout() is Layout.OTHER:
        return None
    return (points - ring.centre) / np.linalg.norm(points - ring.centre, axis=1, keepdims=True)


def _require_same_measure(weights: ndarray, derived: ndarray) -> None:
    if abs(weights.sum() / derived.sum() - 1) > _MEASURE_TOLERANCE:
        raise InputError(
            f"`weights` sum to {weights.sum():.4g} but the boundary measures {derived.sum():.4g}; "
            "give each sensor's length or area, or leave `weights` out"
        )
