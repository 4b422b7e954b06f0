"""One small data set, and plain ways to save it."""

import h5py
import hdf5storage
import numpy as np
from helpers import LOPSIDED, distance
from scipy.io import savemat

import isp_keras as isp

DATA = isp.simulate(LOPSIDED[2], k=[2.0, 3.5, 5.0], sensors=12, ring_radius=2)
ARRAYS = DATA.arrays()


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.create_group("scan").update(arrays)


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "a.mat": savemat,
    "v4.mat": lambda path, arrays: savemat(path, arrays, format="4"),
    "struct.mat": lambda path, arrays: savemat(path, {"data": arrays}, oned_as="column"),
    "v73.mat": lambda path, arrays: hdf5storage.savemat(str(path), arrays, store_python_metadata=False),
    "a.h5": write_hdf5,
}


def assert_same(found, tolerance=1e-6):
    order = [np.argmin(np.linalg.norm(found.boundary.points - point, axis=1)) for point in DATA.boundary.points]
    arrays = found.arrays()
    assert arrays.pop("sound_speed", None) == found.sound_speed
    for name, values in arrays.items():
        arranged = values if name == "k" else values[:, order] if name in ("u", "dudn") else values[order]
        assert values.shape == ARRAYS[name].shape
        assert distance(arranged, ARRAYS[name]) < tolerance, name


def csv_text(delimiter=",", decimal=".", joined=None, ending="\n", title="", blank=False, quote=""):
    def cells(value):
        if joined:
            return [f"{value.real:.9e}{value.imag:+.9e}{joined}"]
        return [f"{value.real:.9e}", f"{value.imag:.9e}"]

    rows = [["k", "x", "y"] + (["u", "dudn"] if joined else ["Re(u)", "Im(u)", "dudn_re", "dudn_im"])]
    for p, point in enumerate(DATA.boundary.points):
        for m, k in enumerate(DATA.k):
            rows += [[str(k), *map(str, point), *cells(DATA.u[m, p]), *cells(DATA.dudn[m, p])]] + [[]] * blank
    lines = [delimiter.join(quote + cell.replace(".", decimal) + quote for cell in row) for row in rows]
    return ending.join([title] * bool(title) + lines) + ending
