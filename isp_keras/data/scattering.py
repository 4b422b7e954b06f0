"""The measurements of a scattering experiment."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras.data.illumination import Illumination
from isp_keras.data.measurements import fingerprint
from isp_keras.data.validation import WarningNote, checked_points, checked_wave_numbers, finite_numbers
from isp_keras.errors import InputError

_SQUARE_NOTE = (
    "there are as many incident waves as sensors, so the last axis was taken for the sensors; in the other order, the "
    "image may be turned through the origin with no warning"
)


class ScatteringData:
    """The field that an unknown medium scatters, for M wave numbers, S incident waves and P sensors.

    The conventions are those of `operators.Scattering`: the time factor is exp(−iωt), a plane wave is exp(ik d·x), and
    an emitter at y sends Φ_k(x, y). `simulate` and `load` return such data, and `reconstruct` and `save` take them. The
    arguments are copied, and put in the order of rising k.

    Parameters
    ----------
    k : array_like, shape (M,)
        The distinct wave numbers of the background, in radians per unit length.
    points : array_like, shape (P, n)
        The positions of at least four sensors, for n = 2 or 3.
    u : array_like of complex, shape (M, S, P)
        The scattered field, which is the total field less the incident one. NaN marks what was not measured. The first
        axis may be left out if M = 1. Another order of the axes is accepted if their lengths tell them apart.
    incidence : array_like, shape (S, n), optional
        The unit directions along which plane waves travel.
    emitters : array_like, shape (S, n), optional
        Instead of `incidence`, the places of point sources.
    notes : sequence of str, optional
        Remarks on how the data were obtained, which a run records.

    Attributes
    ----------
    k, points, u, incidence, emitters, notes
        As above. One of `incidence` and `emitters` is None.
    dimension : int
        n.
    warnings : list of str
        The notes on what could make a reconstruction wrong. A run repeats them.

    Raises
    ------
    InputError
        If the shapes disagree, or `u` is real, infinite or zero.

    Examples
    --------
    >>> simulated = isp.simulate("kite", incident=4, contrast=0.5, k=[3, 6], sensors=24)
    >>> isp.ScatteringData(simulated.k, simulated.points, simulated.u, simulated.incidence).u.shape
    (2, 4, 24)
    """

    def __init__(
        self,
        k: ArrayLike,
        points: ArrayLike,
        u: ArrayLike,
        incidence: ArrayLike | None = None,
        emitters: ArrayLike | None = None,
        *,
        notes: Sequence[str] = (),
    ) -> None:
        k, self.points, notes = checked_wave_numbers(k), checked_points("points", points), list(notes)
        self.dimension = self.points.shape[1]
        waves = Illumination.checked(incidence, emitters, self.dimension)
        self.incidence = waves.vectors if waves.is_plane else None
        self.emitters = None if waves.is_plane else waves.vectors
        field = checked_field("u", u, (len(k), len(waves.vectors), len(self.points)), waves.name, notes)
        # An instrument, or a preallocated array, leaves exact zeros where nothing was measured. Noise never does.
        if zeros := np.count_nonzero(field == 0):
            field[field == 0] = np.nan
            notes.append(f"{zeros} sample(s) of `u` are exactly zero, and count as not measured")
        is_measured = ~np.isnan(field).all(axis=(1, 2))
        if not is_measured.any():
            raise InputError("`u` is zero everywhere; check that the right variable was saved")
        if not is_measured.all():
            notes.append(f"left out {np.count_nonzero(~is_measured)} wave number(s) at which nothing was measured")
        field[np.isnan(field)] = complex(np.nan, np.nan)
        order = np.argsort(k)[is_measured[np.argsort(k)]]
        self.k, self.u, self.notes = k[order], field[order], tuple(notes)

    @property
    def warnings(self) -> list[str]:
        """The notes on what could make a reconstruction wrong. They are saved with the data, and a run repeats them."""
        return [str(note) for note in self.notes if isinstance(note, WarningNote)]

    def conjugated(self) -> "ScatteringData":
        """Return the complex conjugate of the data, which converts them from the time factor exp(+iωt)."""
        return ScatteringData(self.k, self.points, self.u.conj(), self.incidence, self.emitters, notes=self.notes)

    def __repr__(self) -> str:
        (count, waves, sensors), missing = self.u.shape, np.isnan(self.u).mean()
        return (
            f"ScatteringData({self.dimension}D, {count} wave number(s) in [{self.k[0]:.4g}, {self.k[-1]:.4g}], {waves} "
            f"{'plane wave(s)' if self.emitters is None else 'emitter(s)'}, {sensors} sensors"
            f"{f', {missing:.0%} not measured' if missing else ''})"
        )


def checked_field(name: str, given: ArrayLike, shape: tuple[int, int, int], waves: str, notes: list[str]) -> ndarray:
    """Return a complex field in the `shape` (M, S, P). `waves` names the argument that sets S, for messages."""
    values = finite_numbers(name, given, complex, allow_nan=True).squeeze()
    if np.isrealobj(given):
        raise InputError(f"`{name}` is real; give the complex field, with its phase")
    expected = tuple(size for size in shape if size != 1)
    if shape[1] == shape[2] and _SQUARE_NOTE not in notes:
        notes.append(_SQUARE_NOTE)
    if values.shape != expected:
        if sorted(values.shape) != sorted(expected) or len(set(expected)) < len(expected):
            raise InputError(
                f"`{name}` has shape {np.shape(given)}, but `k`, `{waves}` and `points` call for {shape}; give wave "
                "numbers × incident waves × sensors"
            )
        values = values.transpose([values.shape.index(size) for size in expected])
        notes.append(f"reordered the axes of `{name}` by their lengths, to wave numbers × incident waves × sensors")
    return np.ascontiguousarray(values).reshape(shape)


def illumination_of(data: ScatteringData) -> Illumination:
    """Return the incident waves of the data."""
    return Illumination.checked(data.incidence, data.emitters, data.dimension)


def scattering_arrays(data: ScatteringData) -> dict[str, ndarray]:
    """Return the arrays of the data, under their names in a file."""
    waves = illumination_of(data)
    return {"k": data.k, "points": data.points, waves.name: waves.vectors, "u": data.u}


def scattering_fingerprint(data: ScatteringData) -> str:
    """Return the digest by which a run recognises its data."""
    arrays = scattering_arrays(data)
    return fingerprint(map(np.nan_to_num, arrays.values()), " ".join(arrays))
