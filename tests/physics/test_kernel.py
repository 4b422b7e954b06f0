import mpmath
import numpy as np
import pytest

from isp_keras.physics.kernel import kernel_coefficients, modes_for, stable_kernel_coefficients


@pytest.mark.parametrize(
    ("k", "index", "values"),
    [
        (2, 0, (-0.02593515426718, 0.05805537462958)),
        (10, np.sqrt(2), (-0.001180510601389, 0.002008656428351)),
        (10, 7, (0.01116624137000, 0.005459505611778)),
        (2.5 * np.pi, 5, (0.03083500637437, 0.01591549430919)),
    ],
)
def test_kernel_table(k, index, values):
    assert [kernel_coefficients(k, index, 2, n) for n in (2, 3)] == pytest.approx(values, rel=2e-12)


@pytest.mark.parametrize("offset", [0, 1e-13, -1e-9, 1e-5, -0.01, 0.249, 0.251])
def test_kernel_near_resonance_matches_high_precision_quadrature(offset):
    k, b = 2.5 * np.pi + offset, 2.5 * np.pi
    with mpmath.workdps(20):
        flat = mpmath.pi / 8 * mpmath.quad(lambda r: r * mpmath.j0(k * r) * mpmath.j0(b * r), [0, 1, 2])
        solid = mpmath.quad(lambda r: mpmath.sin(k * r) * mpmath.sin(b * r), [0, 1, 2]) / (8 * b)
    assert [kernel_coefficients(k, 5, 2, n) for n in (2, 3)] == pytest.approx([float(flat), float(solid)], rel=1e-13)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("k", [0.6, 2, 4, 7, 10])
def test_ring_bound_and_decay(k, n):
    ring = 2 * k / np.pi
    beyond = np.abs(kernel_coefficients(k, np.linspace(ring, 60, 3000), 2, n))
    assert beyond.max() <= kernel_coefficients(k, ring, 2, n) * (1 + 1e-12)
    near, far = (np.abs(kernel_coefficients(k, np.linspace(j, j + 2, 200), 2, n)).max() for j in (2000, 20000))
    assert np.log10(far / near) == pytest.approx(-(n + 1) / 2, abs=0.02)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("k", [0.1, 2, 2.5 * np.pi, 40])
def test_the_stable_form_is_the_theorem(k, n):
    norms = np.sqrt(np.arange(900))
    assert stable_kernel_coefficients(k, norms, 2, n) == pytest.approx(kernel_coefficients(k, norms, 2, n), abs=1e-14)


@pytest.mark.parametrize("k", [0.1, 2, 10])
def test_the_theorems_case_of_index_zero_in_3d(k):
    assert kernel_coefficients(k, 0, 2, 3) == pytest.approx(
        (np.sin(2 * k) / k - 2 * np.cos(2 * k)) / (8 * k), rel=1e-12
    )


def test_rule_for_modes():
    assert [modes_for(10, 2), modes_for(2.5 * np.pi, 2), modes_for(0.1, 2)] == [7, 6, 1]
