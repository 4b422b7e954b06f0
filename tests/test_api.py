import numpy as np
import pytest
import skfem
from helpers import K, distance
from scipy import special
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

import isp_keras as isp

from_arrays = isp.Measurements.from_arrays


@pytest.mark.parametrize("unit", [1e-6, 1e4])
@pytest.mark.parametrize("with_dudn", [False, True])
def test_any_unit_and_origin_give_the_same_image(unit, with_dudn):
    data, shift = isp.simulate("islands", ring_radius=3), np.array([40.0, -7.0])
    slopes = (data.dudn, data.dudn / unit) if with_dudn else (None, None)
    plain = isp.reconstruct(from_arrays(K, data.boundary.points, data.u, slopes[0]), "tv")
    moved = isp.reconstruct(from_arrays(K / unit, (data.boundary.points + shift) * unit, data.u, slopes[1]), "tv")
    assert np.allclose(moved.axes / unit - shift[:, None], plain.axes, atol=2e-3)
    assert distance(moved.source * unit**2, plain.source) < 0.02
    assert distance(moved.coefficients * unit, plain.coefficients) < 0.02


def test_conventions_against_a_finite_element_solver(cli, tmp_path):
    """An acoustician's model: Δu + k²u = +f with exp(+iωt), in a disc with an absorbing rim."""
    place, width, height, rim = np.array([0.35, -0.2]), 0.22, 3.0, 2.0
    mesh = skfem.MeshTri2.init_circle(5).scaled(rim)
    basis, edge = skfem.Basis(mesh, skfem.ElementTriP2()), skfem.FacetBasis(mesh, skfem.ElementTriP2())
    stiffness = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)
    mass, rim_mass = (skfem.BilinearForm(lambda u, v, _: u * v).assemble(where) for where in (basis, edge))

    def source(x, y):
        return height * np.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / (2 * width**2))

    load = skfem.LinearForm(lambda v, w: source(*w.x) * v).assemble(basis)
    points, wave_numbers = isp.Boundary.circle(1.5, 64).points, np.linspace(2, 10, 7)
    probes = skfem.Basis(skfem.MeshTri(mesh.p[:, : mesh.nvertices], mesh.t), skfem.ElementTriP2()).probes(points.T)
    fields = []
    for k in wave_numbers:
        impedance = -k * special.hankel2(1, k * rim) / special.hankel2(0, k * rim)
        fields.append(probes @ spsolve((k**2 * mass - stiffness + impedance * rim_mass).tocsc(), load + 0j))
    np.savez(tmp_path / "fem.npz", k=wave_numbers, points=points, u=fields)

    assert "conjugated" in cli("reconstruct", "fem.npz", "--method", "tv", "--no-figures")[2]
    assert cli("reconstruct", "fem.npz", "--method", "lstsq", "--conjugate", "--plus-f", "--no-figures")[0] == 0
    result = isp.load(tmp_path / "runs/fem-lstsq")
    x, y = np.meshgrid(*result.axes, indexing="ij")
    assert distance(result.source, source(x, y)) < 0.08
    assert [np.average(c, weights=result.source**2) for c in (x, y)] == pytest.approx(place, abs=0.01)
