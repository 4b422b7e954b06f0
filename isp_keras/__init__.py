"""Recover the source of a Helmholtz equation, in 2D or 3D, from multi-frequency measurements of its field.

It also recovers a medium from the waves that it scatters.
`models` is the paper's method, `operators` has the forward maps, and `reconstruct` runs any method on any data.
The names in `__all__` are the public interface; all other modules are internal and may change.

Runs may start in any Python thread, and may overlap. A large solve uses every core, or as many as the environment
variable NUMBA_NUM_THREADS gives, and its result is the same to the last bit on any number. To that end BLAS is limited
to one thread while a run is under way. If threads of your own import TensorFlow, import it once before you start them.
"""

import importlib
import threading
from types import ModuleType
from typing import TYPE_CHECKING, Any

from isp_keras.errors import DivergenceError, InputError

if TYPE_CHECKING:
    from isp_keras import models, operators, plots, sources
    from isp_keras.api import convert, load, reconstruct, save, simulate
    from isp_keras.cli import script
    from isp_keras.data.imaging_function import imaging_function
    from isp_keras.data.measurements import Measurements
    from isp_keras.data.scattering import ScatteringData
    from isp_keras.data.sensors import Boundary
    from isp_keras.result import Result
    from isp_keras.scoring import score
    from isp_keras.studies.experiments import run
    from isp_keras.studies.sweep import sweep

__version__ = "0.1.0"
__all__ = [
    "Boundary",
    "DivergenceError",
    "InputError",
    "Measurements",
    "Result",
    "ScatteringData",
    "convert",
    "imaging_function",
    "load",
    "models",
    "operators",
    "plots",
    "reconstruct",
    "run",
    "save",
    "score",
    "script",
    "simulate",
    "sources",
    "sweep",
]

# Names load on first use, so that `isp-keras --help` need not wait for SciPy.
_DEFINING_MODULES = {
    **dict.fromkeys(("convert", "load", "reconstruct", "save", "simulate"), "api"),
    "Boundary": "data.sensors",
    "imaging_function": "data.imaging_function",
    "Measurements": "data.measurements",
    "Result": "result",
    "ScatteringData": "data.scattering",
    "run": "studies.experiments",
    "score": "scoring",
    "script": "cli",
    "sweep": "studies.sweep",
}
# Two threads that enter a cycle of imports at different points, as NumPy has many, can leave its modules half loaded.
_loading_lock = threading.RLock()


def _load(module: str) -> ModuleType:
    with _loading_lock:
        return importlib.import_module(f"{__name__}.{module}")


def __getattr__(name: str) -> Any:
    if name in _DEFINING_MODULES:
        return getattr(_load(_DEFINING_MODULES[name]), name)
    if name in __all__:
        return _load(name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
