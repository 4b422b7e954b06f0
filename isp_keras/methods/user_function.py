"""A user's plain function as a method: the problem that it receives, and the checks of the image that it returns."""

import copy
import functools
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements, fingerprint
from isp_keras.errors import InputError
from isp_keras.inverse.data_term import sensor_operator
from isp_keras.inverse.formulation import by_sensors
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.methods.base import Method
from isp_keras.operators.base import LinearOperator
from isp_keras.operators.masked import MaskedRadiation
from isp_keras.settings import Settings
from isp_keras.utils.arrays import finite_array, real_array

# The name of a function that has none which could be part of a folder's name.
_UNNAMED = "own"
_USABLE_NAME = re.compile(r"[^\W_]\w{0,35}")


@dataclass(frozen=True, eq=False)
class FunctionProblem:
    """An inverse source problem, as a function that is passed as `method` receives it.

    The function returns an image of shape `mask.shape`, which must be real unless `data.complex_valued` is set. It may
    change these arrays, which are its own copies.

    Attributes
    ----------
    axes : ndarray, shape (n, N)
        The grid's coordinates along each axis, as in `Result.axes`.
    mask : ndarray of bool, shape (N, N) or (N, N, N)
        True in the region that contains the source.
    u : ndarray of complex, shape (M, P)
        The field at each wave number and sensor. It is zero where a sample is missing.
    operator : LinearOperator
        The map from an image to `u`, with the methods of `operators.Radiation`. It ignores values outside `mask`, and
        includes the instrument's response and the missing samples.
    noise_std : float
        The root mean square of one complex sample's noise in `u`, as estimated from the data.
    data : Measurements
        All of the data, with ∂u/∂ν if that was measured, after calibration and the removal of faulty sensors.
    """

    axes: ndarray
    mask: ndarray
    u: ndarray
    operator: LinearOperator
    noise_std: float
    data: Measurements

    @classmethod
    def of(cls, problem: Problem) -> "FunctionProblem":
        """Restate a problem in terms of the measured field u."""
        formulation, grid = by_sensors(problem.formulation), problem.grid
        data = copy.deepcopy(formulation.measurements)
        taken = np.broadcast_to(data.taken, data.u.shape).astype(bool)
        # This operator takes complex images as they are, and not as pairs of real numbers.
        operator = MaskedRadiation(
            sensor_operator(replace(data, dudn=None, complex_valued=False), grid), grid.mask, taken
        )
        variance = np.average(formulation.noise.estimate.variance[0], weights=taken.sum(axis=1))
        return cls(grid.axes, grid.mask.copy(), data.u * taken, operator, float(np.sqrt(variance)), data)


MethodFunction = Callable[[FunctionProblem], Any]


def function_name(function: MethodFunction) -> str:
    """Return the name under which a function appears in folders, tables and figures."""
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return name if _USABLE_NAME.fullmatch(name) else _UNNAMED


def function_method(name: str) -> Method:
    """Return the method that calls `Training.function`."""
    return Method(
        name=name,
        label="a function of your own",
        colour="",
        solve=_solve,
        options=frozenset({"complex_valued"}),
        reads_samples=True,
    )


def _solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    assert training.function is not None
    grid, posed, subject = problem.grid, FunctionProblem.of(problem), f"the method `{settings.method}`"
    try:
        returned = training.function(posed)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{subject} raised {type(error).__name__}: {error}") from error
    if returned is None:
        raise InputError(f"{subject} returned None; it must return an image of shape {grid.shape}")
    name = f"the image that {subject} returns"
    image = finite_array(name, returned).astype(complex) if problem.is_complex else real_array(name, returned)
    if image.shape != grid.shape:
        raise InputError(
            f"{subject} returned shape {image.shape}, but the grid has {grid.shape}; return an image like "
            "`problem.mask`"
        )
    source, notes = np.where(grid.mask, image, 0.0), []
    if image[~grid.mask].any():
        notes.append(f"{subject} returned values outside the region, which the operator ignores; they are set to 0")
    return Solution(source, grid.analyze(problem.indices, source), steps=1, notes=notes)


def describe_function(function: MethodFunction) -> str:
    """Return a digest of a function, by which a resume notices that it was edited.

    The digest covers the function's code, and the numbers, strings and arrays that it takes from defaults, a closure,
    global names or `functools.partial`. It does not follow calls, nor look into objects such as a trained network.
    """
    parts = list(_defining_values(function))
    arrays = [np.atleast_1d(part) for part in parts if isinstance(part, ndarray) and part.dtype.kind in "fc"]
    return fingerprint(arrays, repr([part for part in parts if _is_plain(part)]))


def _defining_values(function: Any) -> Iterator[Any]:
    while isinstance(function, functools.partial):
        yield from (*function.args, *function.keywords, *function.keywords.values())
        function = function.func
    if not inspect.isroutine(function):
        yield from getattr(function, "__dict__", {}).values()
        function = type(function).__call__
    function = getattr(function, "__func__", function)
    if inspect.isfunction(function):
        yield from _code_values(function.__code__)
        yield from (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
        with suppress(ValueError):  # A closure's variable may not be assigned yet.
            used = inspect.getclosurevars(function)
            yield from (values[name] for values in (used.nonlocals, used.globals) for name in sorted(values))


def _code_values(code: Any) -> Iterator[Any]:
    """Yield what a code object computes. Its source would not do, since a worker process cannot always find that."""
    yield from (code.co_code.hex(), code.co_names)
    for constant in code.co_consts:
        yield from _code_values(constant) if inspect.iscode(constant) else [constant]


def _is_plain(value: Any) -> bool:
    return isinstance(value, Number | str) or (isinstance(value, tuple) and all(map(_is_plain, value)))
