import numpy as np
import pytest

from isp_keras.physics.green import green


@pytest.mark.parametrize("n", [2, 3])
def test_green_solves_helmholtz_with_a_unit_sink(n):
    r, h, k = np.array([0.7]), 1e-5, 3.0
    value, slope = green(k, r, n)
    curvature = (green(k, r + h, n)[1] - green(k, r - h, n)[1]) / (2 * h)
    assert abs(curvature + (n - 1) * slope / r + k**2 * value) < 1e-7
    assert green(k, np.array([1e-6]), n)[1] * 2 * np.pi * (n - 1) * 1e-6 ** (n - 1) == pytest.approx(-1, abs=1e-6)
