"""A coarse, sparse reconstruction from the low frequencies, which shows where the source is.

It needs no estimate of the noise in advance, because a least-squares fit in the same region gives one.
"""

import itertools
import math
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import sample_sensors
from isp_keras.inverse.coarse import (
    LeastSquaresFit,
    coarse_grid,
    effective_samples,
    fit_least_squares,
    low_band,
    nominal_weights,
)
from isp_keras.inverse.data_term import WeightedLeastSquares, sensor_operator
from isp_keras.inverse.solvers import fista
from isp_keras.inverse.weighting import sample_weights
from isp_keras.physics.grid import Region
from isp_keras.utils.arrays import from_parts
from isp_keras.utils.progress import tracked

# A coarse image uses the wave numbers up to this value of kρ.
_BANDWIDTH = {2: 60, 3: 16}
# Its minimum number of grid points per axis.
_MIN_GRID_SIZE = {2: 48, 3: 32}
# It uses at most this many sensors, which resolve those frequencies.
_MAX_SENSORS = 256
# Its number of FISTA iterations.
_STEPS = 40
# The ℓ¹ penalty removes what lies within this many standard deviations of the noise. Among a few thousand grid points,
# noise alone exceeds that level in about one image of a thousand.
_THRESHOLD_SIGMAS = 5
# That threshold is kept between these fractions of the peak. Exact data must give a sparse image too, and a fault of
# the instrument, which passes for strong noise, must not erase most of the source.
_THRESHOLD_RANGE = (0.02, 0.16)
# The support is where the smoothed image reaches this fraction of its peak, which isolated specks do not.
_SUPPORT_LEVEL = 0.04


class CoarseImage:
    """The low frequencies of some data, fitted on a coarse grid over one region. Each result is computed on first use.

    Attributes
    ----------
    band : Measurements
        The data that are fitted, rescaled, and with the sensors in `canonical_order`.
    grid : Grid
        The coarse grid, with the region.
    """

    def __init__(self, data: Measurements, region: Region) -> None:
        n = data.dimension
        sample = data.among(sample_sensors(data.boundary.points, _MAX_SENSORS))
        # A filter may have set the lowest frequencies to zero.
        nonzero = np.flatnonzero(sample.u.any(axis=1))
        band = low_band(sample.at(nonzero) if len(nonzero) else sample, _BANDWIDTH[n] / region.rho)
        # The statistics take fourth powers of the data, so these are scaled to about 1, by an exact power of two.
        self._unit = 2.0 ** math.frexp(np.abs(band.u).max())[1]
        self.band = band.with_fields([field / self._unit for field in band.fields])
        self.grid = region.grid(max(coarse_grid(self.band, region).size, _MIN_GRID_SIZE[n]))
        self._operator = sensor_operator(self.band, self.grid, few_passes=True)
        self._weights = nominal_weights(self.band, region)

    @cached_property
    def _fit(self) -> LeastSquaresFit:
        return fit_least_squares(self._operator, self._weights, np.array(self.band.fields))

    @property
    def relative_residual(self) -> float:
        """The weighted ‖G f − u‖/‖u‖ that a few steps of least squares leave."""
        return math.sqrt(self._fit.residual_square / self._fit.data_square)

    @property
    def complex_residual(self) -> float:
        """What is left of `relative_residual` once the source gets an imaginary part, which absorbs a wrong phase."""
        fit = fit_least_squares(self._operator, self._weights, 1j * self._fit.residual)
        return math.sqrt(fit.residual_square / self._fit.data_square)

    @cached_property
    def _noise(self) -> ndarray:
        """A sample of noise that is as strong as whatever no source in the region explains.

        Random phases turn the fit's residual into noise. The fit has absorbed some of the true noise, however, and
        fitting the sample shows how much.
        """
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, self._fit.residual.shape)
        sample = self._fit.residual * np.exp(1j * phases)
        left = fit_least_squares(self._operator, self._weights, sample).residual
        before, after = (np.linalg.norm(values, axis=-1, keepdims=True) for values in (sample, left))
        return sample * np.divide(before, after, out=np.ones(after.shape), where=after > 0)

    @property
    def relative_noise(self) -> float:
        """The weighted norm of the noise and the model error, as a fraction of that of the data."""
        return math.sqrt(np.sum(self._weights * np.abs(self._noise) ** 2) / self._fit.data_square)

    def phase_error_score(self) -> float:
        """Return the statistic of Rao's score test for an error in the phase, the delay or the sound speed.

        To first order, such an error adds i (a + b k) G f to the data. The statistic is the drop in χ² that the best
        a and b give, once the source has absorbed what it can of both terms. Without an error it is about χ²(2).
        """
        residual, roots = self._fit.residual, np.sqrt(self._weights)
        rotated = 1j * (np.array(self.band.fields) - residual)
        terms = rotated, rotated * self.band.k[:, None] / self.band.k[-1]
        unabsorbed = [fit_least_squares(self._operator, self._weights, term).residual for term in terms]
        *columns, target = (np.ravel(roots * values).view(float) for values in (*unabsorbed, residual))
        explained = np.linalg.lstsq(np.transpose(columns), target)[0] @ columns
        variance = np.sum((target - explained) ** 2) / effective_samples(np.abs(roots * residual) ** 2)
        return float(explained @ explained / variance)

    @cached_property
    def _data_term(self) -> WeightedLeastSquares:
        """The data term, in which wave numbers with less noise have more weight."""
        variance = np.mean(np.abs(self._noise) ** 2, axis=-1)
        # A wave number that happens to fit exactly must not have zero variance.
        weights = sample_weights(self.band, variance + 1e-6 * variance.mean(), self.grid.rho)
        return WeightedLeastSquares(self.grid, self._operator, np.array(self.band.fields), weights).preconditioned

    @cached_property
    def source(self) -> ndarray:
        """The minimiser of the data term plus an ℓ¹ penalty (the lasso), on the grid and in the user's units.

        The penalty is Donoho and Johnstone's universal threshold, in units of the back-projected noise at each point.
        It leaves the image exactly zero wherever the data call for no source. A threshold on the paper's imaging
        function would not do: that decays so slowly that it either loses weak parts or takes in side lobes.
        """
        term = self._data_term
        assert term.normal.step_sizes is not None
        # The back-projected noise is in proportion to the square root of the sensitivity.
        whitening = np.sqrt(term.normal.step_sizes)
        noise = np.std(whitening * self._operator.real_adjoint(term.weights * self._noise)) / term.rhs_scale
        peak = np.abs(whitening * term.rhs).max()
        final = np.clip(_THRESHOLD_SIGMAS * noise, *np.multiply(_THRESHOLD_RANGE, peak))
        # A threshold that falls gradually (continuation) keeps side lobes out from the start.
        levels = itertools.chain(np.geomspace(peak / 2, final, _STEPS // 2), itertools.repeat(final))

        def shrink(values: ndarray) -> ndarray:
            threshold = next(levels) * whitening
            if self._operator.parts == 2:
                # The modulus shrinks, so each part takes its share of the threshold.
                moduli = np.repeat(np.abs(from_parts(values, 2)), 2)
                threshold *= np.divide(np.abs(values), moduli, out=np.ones(len(values)), where=moduli > 0)
            return values - np.clip(values, -threshold, threshold)

        iterates = fista(term.gradient_step, shrink, np.zeros(len(whitening)))
        *_, values = tracked(itertools.islice(iterates, _STEPS), "finding the source", _STEPS)
        return self._unit * term.to_source(values)

    @cached_property
    def smoothed(self) -> ndarray:
        """`source`, blurred over one cell. The lasso gathers a smooth source into spikes, and this spreads them."""
        return ndimage.gaussian_filter(self.source, 1)

    @property
    def support_points(self) -> ndarray:
        """The grid points (Q, n) at which there is a source."""
        strength = np.abs(self.smoothed)
        return self.grid.points[((self.source != 0) & (strength >= _SUPPORT_LEVEL * strength.max()))[self.grid.mask]]
