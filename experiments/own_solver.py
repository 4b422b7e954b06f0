"""A method of one's own in ten lines: Tikhonov regularisation by SciPy's LSQR, with the discrepancy principle.

`problem.operator.as_scipy()` suits PyLops as well, through `pylops.aslinearoperator`.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

import isp_keras as isp


def morozov(problem):
    """Halve the damping until the residual is no larger than the noise."""
    complex_map, u = problem.operator.as_scipy(), problem.u.ravel()
    # The source is real, so each complex sample gives two real equations.
    real_map = LinearOperator(
        (2 * u.size, problem.mask.size),
        matvec=lambda f: complex_map.matvec(f).view(float),
        rmatvec=lambda parts: complex_map.rmatvec(parts.view(complex)).real,
    )
    largest = np.linalg.norm(real_map.rmatvec(u.view(float))) / np.linalg.norm(u)
    for damping in largest * 0.5 ** np.arange(1, 6):
        image = lsqr(real_map, u.view(float), damp=damping, atol=1e-4)[0]
        if np.linalg.norm(complex_map @ image - u) <= problem.noise_std * np.sqrt(u.size):
            break
    return image.reshape(problem.mask.shape)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/own-solver"))
    out = parser.parse_args().out

    # One run, and then a comparison over noise levels and seeds, with its tables and figures.
    print(isp.run("kite", morozov))
    rows = isp.sweep(out, "kite", [morozov, "lstsq", "tv"], noise=[0.05, 0.2], seeds=range(3), resume=True)
    print(f"tables and figures in {out}")
