"""Process-wide settings. Only our own processes apply them, never a host program that imports us."""

import importlib
import os
import sys
from contextlib import suppress

from isp_keras.errors import InputError

# On work this small a second thread gains nothing, costs much on a busy machine, and may change the last bit.
ONE_THREAD = dict.fromkeys(
    (
        "TF_NUM_INTRAOP_THREADS",
        "TF_NUM_INTEROP_THREADS",
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
    ),
    "1",
)


def configure_process() -> None:
    """Use one thread and silence TensorFlow's start-up, unless the environment says otherwise."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    for name, value in {**ONE_THREAD, "TF_CPP_MIN_LOG_LEVEL": "3", "TF_FORCE_GPU_ALLOW_GROWTH": "true"}.items():
        os.environ.setdefault(name, value)


def import_keras() -> None:
    """Import Keras, and refuse any backend but TensorFlow. The host program's choice is never overridden."""
    backend = _keras_backend()
    if backend != "tensorflow":
        raise InputError(
            f"the networks need Keras's TensorFlow backend, not {backend}; set KERAS_BACKEND=tensorflow before "
            "Python starts, or use the method lstsq, tv or smooth"
        )


def _keras_backend() -> str:
    chosen = os.environ.get("KERAS_BACKEND") or "tensorflow"
    if chosen != "tensorflow" and "keras" not in sys.modules:
        return chosen
    try:
        if "tensorflow" not in sys.modules and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "3":
            _import_tensorflow_quietly()
        return importlib.import_module("keras").backend.backend()
    except ModuleNotFoundError as error:
        # keras.json may name a backend that is not installed.
        if error.name in ("jax", "torch", "openvino"):
            return str(error.name)
        raise


def _import_tensorflow_quietly() -> None:
    """TensorFlow prints some lines before it reads its own log level, and some more when XLA first compiles."""
    sys.stderr.flush()
    terminal = os.dup(2)
    try:
        with open(os.devnull, "w") as void:
            os.dup2(void.fileno(), 2)
            tf = importlib.import_module("tensorflow")
            tf.config.list_physical_devices()
            # Training deals with an XLA that fails.
            with suppress(tf.errors.OpError):
                tf.function(tf.square, jit_compile=True, autograph=False)(tf.constant(1.0))
    finally:
        os.dup2(terminal, 2)
        os.close(terminal)
