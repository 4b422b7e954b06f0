"""Process-wide settings, and the import of Keras.

The settings are applied only by the command line and by worker processes, never to a program that imports the package.
"""

import gc
import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from isp_keras.errors import InputError

# Environment variables that limit TensorFlow and BLAS to one thread. A second thread gains a training step about a
# tenth in 3D and nothing in 2D, is costly on a busy machine, and may change the rounding.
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

# Whether this process is the command line or a worker, and so no other program shares its standard error.
_owns_process = False
# Held while Keras and TensorFlow are imported and set up.
_import_lock = threading.RLock()


def configure_process() -> None:
    """Select Keras's TensorFlow backend, and set defaults for TensorFlow and BLAS.

    The defaults are one thread, no start-up messages, and GPU memory that is allocated on demand. Environment variables
    that are already set take precedence over these defaults.
    """
    global _owns_process
    _owns_process = True
    os.environ["KERAS_BACKEND"] = "tensorflow"
    for name, value in {**ONE_THREAD, "TF_CPP_MIN_LOG_LEVEL": "3", "TF_FORCE_GPU_ALLOW_GROWTH": "true"}.items():
        os.environ.setdefault(name, value)


def import_keras() -> None:
    """Import Keras, and raise `InputError` if its backend is not TensorFlow. The user's choice is never overridden.

    Call this before importing any module that imports Keras or TensorFlow. It is safe in several threads at once.
    """
    with _import_lock:
        backend = _keras_backend()
    if backend != "tensorflow":
        raise InputError(
            f"Keras must use its TensorFlow backend, not {backend}; set KERAS_BACKEND=tensorflow before "
            "Python starts, or use the method lstsq, tv or smooth"
        )


def _keras_backend() -> str:
    """Return the name of Keras's backend. Keras is not imported if the environment names another backend."""
    chosen = os.environ.get("KERAS_BACKEND") or "tensorflow"
    if chosen != "tensorflow" and "keras" not in sys.modules:
        return chosen
    try:
        # Keras and TensorFlow import each other, so two threads that start from opposite ends leave both half loaded.
        # The user's own thread may have started from either, and importing that one first waits for it to finish.
        if "tensorflow" in sys.modules:
            importlib.import_module("tensorflow")
        elif _owns_process and "keras" not in sys.modules and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "3":
            with permanent_objects():
                _import_tensorflow_quietly()
        return importlib.import_module("keras").backend.backend()
    except ModuleNotFoundError as error:
        # keras.json may name a backend that is not installed.
        if error.name in ("jax", "torch", "openvino"):
            return str(error.name)
        raise


@contextmanager
def permanent_objects() -> Iterator[None]:
    """Pause the garbage collector, and afterwards exempt all objects that exist by then from its scans.

    Scanning TensorFlow's modules again and again takes a quarter of the time of importing them. This affects the whole
    process, so it is never done to a host program.
    """
    gc.collect()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _import_tensorflow_quietly() -> None:
    """Import TensorFlow with standard error redirected.

    Setting the log level is not enough: some versions print lines before they read that level, and more when XLA first
    compiles. The redirection affects every thread, so it would swallow the messages of a host program.
    """
    sys.stderr.flush()
    saved_stderr = os.dup(2)
    try:
        with open(os.devnull, "w") as null_device:
            os.dup2(null_device.fileno(), 2)
            tf = importlib.import_module("tensorflow")
            tf.config.list_physical_devices()
            # Compile once, so that XLA prints its start-up messages here. If XLA fails, the training code handles it.
            with suppress(tf.errors.OpError):
                tf.function(tf.square, jit_compile=True, autograph=False)(tf.constant(1.0))
    finally:
        os.dup2(saved_stderr, 2)
        os.close(saved_stderr)
