from types import SimpleNamespace

import pytest

from isp_keras.data.instrument import Correction
from isp_keras.inverse.calibration import CalibrationFit, select_parameters


def fit(names, correction, residual_square, debiased_square):
    return CalibrationFit(names, correction, 5.5e-3, residual_square, debiased_square, 6880, False, False)


@pytest.mark.parametrize(("residual_square", "is_taken"), [(7.855e-4, False), (7.6e-4, True)])
def test_a_delay_with_a_speed_needs_more_than_a_gain_in_least_squares(residual_square, is_taken):
    # The first case is from a volume whose only fault was a speed of 1.007.
    single = {
        ("delay",): fit(("delay",), Correction(delay=-0.0103), 7.82e-4, 6.825e-4),
        ("speed",): fit(("speed",), Correction(speed=1.0074), 7.82e-4, 6.819e-4),
    }
    both = fit(("delay", "speed"), Correction(delay=0.218, speed=1.19), residual_square, 6.674e-4)
    search = SimpleNamespace(search=lambda names, hint: single[names], refine=lambda *_: both, has_far_sensors=False)
    choice = select_parameters(search, ("delay", "speed"), Correction())
    assert choice == ((both, None) if is_taken else (single["speed",], both))
