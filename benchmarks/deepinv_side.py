"""deepinv's half of `scattering_peer`, which runs in deepinv's own environment and imports nothing of ours.

python -P deepinv_side.py ARRAYS.npz JOB, where JOB names a function below and its options in JSON. It prints JSON.
"""

import json
import sys
import time

import numpy as np
import torch
from deepinv.physics import Scattering
from scipy import optimize

# The total variation is smoothed below this jump between cells.
SMOOTHING = 0.02


class CentredScattering(Scattering):
    """As shipped, the pixels lie L/(N − 1) apart in the sources and sensors, but L/N apart in the solver."""

    def get_img_grid(self, device, dtype):
        return tuple(x * (1 - 1 / self.img_width) for x in super().get_img_grid(device, dtype))


def physics(arrays, k, size, side, solver, tolerance, precision, separate):
    config = Scattering.SolverConfig(solver=solver, tol=tolerance)
    # The instance's fields become the solver's keywords. BiCGStab refuses these three, which keep their defaults.
    del config.min_iter, config.green_imaginary_part, config.adjoint_state
    if separate:
        config.parallel_dim = [0, 1]  # Each wave gets its own Krylov space, in place of one for their stack.
    places = (torch.tensor(arrays[name].T) for name in ("points", "incidence"))
    return CentredScattering(size, *places, k, config, side, "plane_wave", dtype=getattr(torch, precision))


def as_deepinv_image(image, precision):
    """Turn an image that is indexed [x, y] into deepinv's rows from the top."""
    return image.T.flip(0).to(getattr(torch, precision))[None, None]


def forward(arrays, k, side, sizes, settings, repeats, goal):
    """For each setting, list the size, error and seconds on ever finer grids, until the goal or a plateau."""
    found = []
    for setting in settings:
        torch.set_num_threads(setting.pop("threads"))
        found.append(rows := [])
        for size in sizes:
            model, seconds = physics(arrays, k, size, side, **setting), []
            q = as_deepinv_image(torch.tensor(arrays[f"q{size}"]), setting["precision"])
            for _ in range(repeats):
                started = time.perf_counter()
                with torch.no_grad():
                    field = model.A(q)[0].numpy()
                seconds.append(time.perf_counter() - started)
            error = np.linalg.norm(field - arrays["exact"]) / np.linalg.norm(arrays["exact"])
            rows.append([size, float(np.nan_to_num(error, nan=1)), min(seconds)])
            if error <= goal or (len(rows) > 3 and rows[-1][1] > 0.7 * rows[-4][1]):
                break
    return found


def invert(arrays, side, setting, weight, stage_steps, max_seconds):
    """Minimise the relative misfit plus total variation by L-BFGS-B with q ≥ 0, adding a wave number at each stage.

    Return the seconds since the set-up and the L² error of each iterate.
    """
    torch.set_num_threads(setting.pop("threads"))
    true, mask, trace = arrays["true"], torch.tensor(arrays["mask"]), []
    models = [physics(arrays, float(k), len(true), side, **setting) for k in arrays["k"]]
    data = torch.tensor(arrays["u"]).to(getattr(torch, setting["precision"]))

    def loss_and_gradient(values, count):
        values = torch.tensor(values, requires_grad=True)
        image = torch.zeros(mask.shape, dtype=values.dtype).masked_scatter(mask, values)
        q = as_deepinv_image(image, setting["precision"])
        misfit = sum((model.A(q)[0] - u).abs().square().sum() for model, u in zip(models[:count], data, strict=False))
        slopes = torch.sqrt(image.diff(dim=0)[:, 1:] ** 2 + image.diff(dim=1)[1:] ** 2 + SMOOTHING**2)
        loss = 100 * (misfit / data[:count].abs().square().sum() + weight * slopes.mean())
        loss.backward()
        return loss.item(), values.grad.numpy()

    def record(values):
        trace.append([time.perf_counter() - started, np.linalg.norm(values - true[mask]) / np.linalg.norm(true)])
        if trace[-1][0] > max_seconds:
            raise StopIteration

    values, started = np.zeros(int(mask.sum())), time.perf_counter()
    for count in range(1, len(models) + 1):
        options = {"maxiter": stage_steps if count < len(models) else 1000, "maxcor": 30}
        given = {"method": "L-BFGS-B", "jac": True, "bounds": optimize.Bounds(0), "callback": record}
        values = optimize.minimize(loss_and_gradient, values, (count,), options=options, **given).x
    return trace


if __name__ == "__main__":
    job = json.loads(sys.argv[2])
    print(json.dumps({"forward": forward, "invert": invert}[job.pop("function")](dict(np.load(sys.argv[1])), **job)))
