"""Place detectors that stand on a grid: those of a raster scan, and those of a binary sensor mask from k-Wave."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.validation import checked_points, warn
from isp_keras.errors import InputError
from isp_keras.io.coordinates import Positions, positions_from_components
from isp_keras.io.finder import Finder, Found
from isp_keras.io.signals.timing import find_scalar
from isp_keras.io.variables import HOLDS_BOOLEANS, Variable
from isp_keras.io.vocabulary import GRID_SIZES, GRID_STEPS, MASK, SCAN_AXES, SCAN_STEP, Z
from isp_keras.messages import Option

# Points form a grid if their mean second difference along each axis is below this fraction of their mean step.
_MAX_GRID_ROUGHNESS = 0.5


# Raster scans, whose detectors take two axes of the signals


def find_raster(finder: Finder, sizes: Sequence[int], time_axis: int | None) -> Positions | None:
    """Read the positions of a raster scan from two or three of x, y and z, or return None if they span no grid.

    Each coordinate is a vector along one scan axis, a matrix over both (a meshgrid), or a constant. One that is missing
    is 0. `sizes` are the lengths of the signals' axes that are longer than 1, and `time_axis` counts among those.
    On a square raster only meshgrids show which scan axis is which, so vectors cause a warning.
    """
    # The shortest axes are tried first, so that a vector of depths along the time axis is not taken for a scan axis.
    lengths = sorted(size for axis, size in enumerate(sizes) if axis != time_axis)
    for grid in itertools.combinations(lengths, 2):
        shapes = {(), grid[:1], grid[1:], grid, grid[::-1]}
        components = {}
        for term in SCAN_AXES:
            fitting = [found for found in finder.find_all(term) if found.variable.squeezed_shape in shapes]
            # A meshgrid says more than the vector that it was made from.
            if fitting:
                components[term.name] = max(fitting, key=lambda found: found.variable.size)
        layout = _broadcast_shapes(components, grid)
        if layout is None:
            continue
        limits.require_at_most(grid[0] * grid[1], limits.SENSORS, "the number of detectors", "keep fewer")
        finder.mark_used(*components.values())
        vectors = [found.name for found in components.values() if len(found.variable.squeezed_shape) == 1]
        depths = components.get(Z.name)
        if time_axis is None and depths and depths.variable.size == lengths[-1] > lengths[-2]:
            remedy = f"if it holds the depths of the samples, give {Option('time_axis')}"
            warn(finder.notes, f"`{depths.name}` is taken for a scan axis, although it is the longest; {remedy}")
        if grid[0] == grid[1] and vectors:
            _warn_about_axis_order(finder, f"`{vectors[0]}`")
        return positions_from_components(finder, components, layout)
    return None


def _broadcast_shapes(components: dict[str, Found], grid: tuple[int, int]) -> list[tuple[int, ...]] | None:
    """Return the shape in which each coordinate broadcasts over the grid, or None if they do not span the grid."""
    shapes = [found.variable.squeezed_shape for found in components.values()]
    varying = [shape for shape in shapes if shape]
    if len(varying) < 2:
        return None
    if all(len(shape) == 2 for shape in varying):
        return shapes if len(set(varying)) == 1 else None
    # A line or a ring also has an x and a y of equal length, but on a ring they are not monotonic.
    steps = [np.diff(found.variable.read_finite().ravel().astype(float)) for found in components.values()]
    monotonic = [shape for shape, step in zip(shapes, steps, strict=True) if (step > 0).all() or (step < 0).all()]
    if any(len(shape) == 2 for shape in varying) or any(varying.count(x) == 1 and x not in monotonic for x in varying):
        return None
    # The first coordinate that varies becomes a column, and so runs along the first axis of the grid.
    if grid[0] != grid[1]:
        return [(*x, 1) if x == varying[0] else x for x in shapes] if len(set(varying)) == 2 else None
    first = shapes.index(varying[0])
    is_raster = len(varying) == monotonic.count(varying[0]) == 2
    return [(*x, 1) if index == first else x for index, x in enumerate(shapes)] if is_raster else None


def find_raster_from_steps(finder: Finder, signals: Variable, time_axis: int | None) -> Positions | None:
    """Build a raster scan about the origin from steps such as `dx` and `dy`, or return None if the file has none."""
    groups, sizes = (signals.name, signals.group), signals.squeezed_shape
    time = int(np.argmax(sizes)) if time_axis is None else time_axis
    scan_axes = sorted(sorted(set(range(len(sizes))) - {time}, key=lambda axis: -sizes[axis])[:2])
    grid = [sizes[axis] for axis in scan_axes]
    steps = {axis: step for axis, term in enumerate(GRID_STEPS) if (step := find_scalar(finder, term, groups))}
    if not steps and (step := find_scalar(finder, SCAN_STEP, groups)):
        steps = {0: step, 1: step}
    if len(steps) < 2:
        return None
    counts = {axis: find_scalar(finder, GRID_SIZES[axis], groups) for axis in steps}
    counted = [pair for pair in itertools.permutations(steps, 2) if [counts[axis] for axis in pair] == grid]
    axes = counted[0] if counted else tuple(steps)[:2]
    if len(counted) != 1:
        _warn_about_axis_order(finder, "xyz"[axes[0]])
    limits.require_at_most(grid[0] * grid[1], limits.SENSORS, "the number of detectors", "keep fewer")
    lengths = dict(zip(axes, grid, strict=True))
    vectors = [(np.arange(n := lengths.get(axis, 1)) - (n - 1) / 2) * steps.get(axis, 0) for axis in range(3)]
    finder.notes.append("the file has only the scan's steps, so its centre is taken as the origin")
    points = np.stack(np.meshgrid(*vectors, indexing="ij"), axis=-1).squeeze()
    return Positions(points.reshape(-1, 3), grid=points.shape[:2])


def _warn_about_axis_order(finder: Finder, first: str) -> None:
    warn(
        finder.notes,
        f"the file does not show the order of the two scan axes, and {first} is taken to run along the first; if it "
        "runs along the second, the image is mirrored. To settle it, save the coordinates as meshgrids of the scan's "
        f"shape, or give {Option('positions')} with a point for each of its entries",
    )


def order_scan_axes(finder: Finder, positions: Positions, axes: Sequence[int], shape: Sequence[int]) -> tuple[int, int]:
    """Order two scan `axes` of signals of the given `shape` so that the positions run fastest along the second.

    A list of positions does not state its grid, so the order is the one in which neighbouring entries are neighbours in
    space. On a square grid both orders are, which causes a warning.
    """
    grids = {(a, b): (shape[a], shape[b]) for a, b in (axes, axes[::-1])}
    orders = [
        order
        for order, grid in grids.items()
        if (grid == positions.grid if positions.grid else _is_grid(positions.points.reshape(*grid, -1)))
    ]
    if not orders:
        raise InputError(
            f"the signals' shape {tuple(shape)} spreads the {len(positions.points)} detectors over two axes, but their "
            "positions form no such grid; reshape the signals to one axis, in the order of the positions"
        )
    if len(orders) > 1 and not positions.grid:
        _warn_about_axis_order(finder, "the coordinate that changes more slowly in the list of positions")
    return orders[0]


def _is_grid(points: ndarray) -> bool:
    def mean_difference(order: int, axis: int) -> float:
        return float(np.linalg.norm(np.diff(points, order, axis), axis=-1).mean())

    axes = [axis for axis in (0, 1) if points.shape[axis] > 2]
    return all(mean_difference(2, axis) < _MAX_GRID_ROUGHNESS * mean_difference(1, axis) for axis in axes)


# k-Wave's binary sensor masks


def find_binary_mask(finder: Finder, counts: Collection[int] | None = None) -> Variable | None:
    """Return a 2D or 3D sensor mask of zeros and ones, whose number of ones is among `counts` if those are given."""
    names = [finder.renamed[MASK.name]] if MASK.name in finder.renamed else MASK.spellings
    for variable in (variable for name in names for variable in finder.named(name)):
        is_readable = variable.holds in ("", HOLDS_BOOLEANS) and variable.size <= limits.ARRAY_ENTRIES
        if is_readable and len(variable.shape) <= 3 and len(variable.squeezed_shape) > 1:
            mask = replace(variable, holds="", fetch=partial(_fetch_as_numbers, variable))
            values = mask.read()
            count = np.count_nonzero(values)
            if count == np.count_nonzero(values == 1) and (counts is None or count in counts):
                return Variable.of(mask.path, mask.name, values)
    return None


def _fetch_as_numbers(variable: Variable) -> ndarray:
    values = np.asarray(variable.fetch())
    return values.view(np.uint8) if values.dtype == bool else values


def positions_from_mask(finder: Finder, mask: Variable, signals: Variable) -> Positions:
    """Convert a binary sensor mask to positions, by the conventions of k-Wave.

    The mask is indexed [x, y] or [x, y, z], and the signals follow its ones in column-major order. Along an axis of N
    points, index ⌊N/2⌋, counted from 0, is at the origin.
    """
    terms, groups = GRID_STEPS[: len(mask.shape)], (signals.group, "kgrid")
    steps = [find_scalar(finder, term, groups) for term in terms]
    for term, step in zip(terms, steps, strict=True):
        if step is None and (steps[0] is None or finder.find_all(term)):
            raise InputError(
                f"`{mask.name}` is a binary mask, but {finder.path} has no single value of its grid step "
                f"`{term.name}`; add it, or name it with {Option('names', {term.name: 'NAME'})}"
            )
        if step is None:
            finder.notes.append(f"the file has no `{term.name}`, so it is taken to equal `dx`")
    finder.mark_used(mask)
    finder.notes.append(f"`{mask.name}` is read as a k-Wave mask: in column-major order, centred on the origin")
    if "order" in signals.leaf.lower():
        remedy = f"choose the signals as k-Wave returned them with {Option('variable')}, or give {Option('positions')}"
        warn(finder.notes, f"`{signals.name}` may no longer be in the order of `{mask.name}`; {remedy}")
    indices = np.argwhere(mask.read().T)[:, ::-1] - np.array(mask.shape) // 2
    return Positions(checked_points(mask.name, indices * np.array([step or steps[0] for step in steps])))
