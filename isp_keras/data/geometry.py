"""Normals and quadrature weights for sensors that are given as bare points."""

import numpy as np
from numpy import ndarray

from isp_keras.data.boundary import Boundary
from isp_keras.data.curves import curve_rule
from isp_keras.data.layout import require_balanced, require_depth
from isp_keras.data.surfaces import surface_rule
from isp_keras.errors import InputError

# Given weights may differ from ours by this share in their sum. Rules differ by less, and units by far more.
_MEASURE_TOLERANCE = 0.15


def complete_boundary(points: ndarray, normals: ndarray | None, weights: ndarray | None) -> Boundary:
    """Fill in whichever of `normals` and `weights` is missing; given normals keep their side."""
    require_depth(points)
    if normals is None or weights is None:
        derived_normals, derived_weights = _derive(points, normals)
        if weights is not None:
            _require_same_measure(weights, derived_weights)
        return Boundary(
            points, derived_normals if normals is None else normals, derived_weights if weights is None else weights
        )
    require_balanced(normals, weights)
    distinct = np.unique(points, axis=0, return_index=True)[1]
    try:
        derived_weights = _derive(points[np.sort(distinct)], normals[np.sort(distinct)])[1]
    except InputError:
        pass  # The points alone say too little to check the weights by.
    else:
        _require_same_measure(weights, derived_weights)
    return Boundary(points, normals, weights)


def _derive(points: ndarray, normals: ndarray | None) -> tuple[ndarray, ndarray]:
    return curve_rule(points) if points.shape[1] == 2 else surface_rule(points, normals)


def _require_same_measure(weights: ndarray, derived: ndarray) -> None:
    if abs(weights.sum() / derived.sum() - 1) > _MEASURE_TOLERANCE:
        raise InputError(
            f"`weights` sum to {weights.sum():.4g} but the boundary measures {derived.sum():.4g}; "
            "give each sensor's length or area, or leave `weights` out"
        )
