"""The order of a response that is given without its wave numbers.

`Measurements` sorts its wave numbers. If the user's were not sorted, a list of factors may follow either their order or
that of `Measurements.k`, and only the fit to the data can tell which.
"""

from typing import cast

import numpy as np
from numpy import ndarray

from isp_keras.data.instrument import Response, in_given_order, with_response
from isp_keras.data.measurements import Measurements
from isp_keras.inverse.coarse import coarse_relative_residual, is_coarse_problem_cheap
from isp_keras.inverse.support import choose_region
from isp_keras.messages import Option
from isp_keras.settings import Settings

# One order is taken as right if it leaves less than this fraction of the other's relative residual.
_DECISIVE_RATIO = 0.8
# A quick fit may leave this relative residual of exact data, so smaller ones are not compared.
_RESIDUAL_FLOOR = 0.05
_GIVEN_ORDER = "the order in which the wave numbers were given"
_RISING_ORDER = "from the lowest up"


def apply_response(
    data: Measurements, response: Response | None, settings: Settings
) -> tuple[Measurements, list[str], list[str]]:
    """Account for a response, if there is one, and return the corrected data, notes and warnings."""
    if response is None:
        return data, [], []
    reordered = in_given_order(data, response)
    if reordered is None:
        return *with_response(data, response), []
    as_given, given_notes = with_response(data, reordered)
    given_notes[0] = f"the response is taken as one factor for each wave number, in {_GIVEN_ORDER}"
    # A response may also have factors for wave numbers that were left out, and then it more likely follows them all.
    is_longer = len(response.values) != len(data.k)
    from_lowest = in_given_order(data.given_as(np.sort(cast(ndarray, data.given_k))), response) or response
    if np.array_equal(from_lowest.values, reordered.values):
        return as_given, given_notes, []
    ascending, notes = with_response(data, from_lowest)
    notes[0] = f"the response is taken as one factor for each wave number, {_RISING_ORDER}"
    ascending_residual, given_residual = _residuals([ascending, as_given], settings)
    if given_residual < _DECISIVE_RATIO * ascending_residual:
        return as_given, [*given_notes, f"the data fit that order far better than the one {_RISING_ORDER}"], []
    if ascending_residual < _DECISIVE_RATIO * given_residual:
        return ascending, notes, []
    warning = (
        f"the response may run {_RISING_ORDER} or follow {_GIVEN_ORDER}, and the fit does not decide which, so the "
        f"{'latter' if is_longer else 'former'} is assumed; give {Option('response')} as a file that also holds its "
        "`k` or `frequency`, or sort both it and the data by wave number"
    )
    return (as_given, given_notes, [warning]) if is_longer else (ascending, notes, [warning])


def _residuals(candidates: list[Measurements], settings: Settings) -> list[float]:
    """Return the relative residual of a quick fit to each candidate, or equal values if the fits would be slow."""
    # A wrong phase smears the source and inflates its region, in which a fit then hides the error. So both candidates
    # are fitted in the smaller region.
    regions = [choose_region(data, settings).region for data in candidates]
    region = min(regions, key=lambda region: region.rho)
    if not all(is_coarse_problem_cheap(data, region) for data in candidates):
        return [1.0] * len(candidates)
    return [max(coarse_relative_residual(data, region), _RESIDUAL_FLOOR) for data in candidates]
