"""The order of a response that is given without its wave numbers.

`Measurements` sorts its wave numbers. If the user's were not sorted, a list of factors may follow either their order or
that of `Measurements.k`, and only the fit to the data can tell which.
"""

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
    if len(response.values) != len(data.k):
        return as_given, given_notes, []
    ascending, notes = with_response(data, response)
    ascending_residual, given_residual = _residuals([ascending, as_given], settings)
    if given_residual < _DECISIVE_RATIO * ascending_residual:
        return as_given, [*given_notes, "the data fit that order far better than the one from the lowest up"], []
    if ascending_residual < _DECISIVE_RATIO * given_residual:
        return ascending, notes, []
    warning = (
        f"the response is taken from the lowest wave number up, but may follow {_GIVEN_ORDER}, and the data do not "
        f"tell which; give {Option('response')} as a file that also holds its `k` or `frequency`, or sort both it and "
        "the data by wave number"
    )
    return ascending, notes, [warning]


def _residuals(candidates: list[Measurements], settings: Settings) -> list[float]:
    """Return the relative residual of a quick fit to each candidate, or equal values if the fits would be slow."""
    # A wrong phase smears the source and inflates its region, in which a fit then hides the error. So both candidates
    # are fitted in the smaller region.
    regions = [choose_region(data, settings, allow_undersampling=False)[0] for data in candidates]
    region = min(regions, key=lambda region: region.rho)
    if not all(is_coarse_problem_cheap(data, region) for data in candidates):
        return [1.0] * len(candidates)
    return [max(coarse_relative_residual(data, region), _RESIDUAL_FLOOR) for data in candidates]
