"""Process-wide settings for TensorFlow. Only our own processes apply them, never a host program."""

import importlib
import os
import sys

# One thread is as fast as two on a step this small, and the same on every machine to the last bit.
_TENSORFLOW_THREADS = {"TF_NUM_INTRAOP_THREADS": "1", "TF_NUM_INTEROP_THREADS": "1"}
ONE_THREAD = _TENSORFLOW_THREADS | dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def quiet_tensorflow() -> None:
    """Choose TensorFlow's threads and silence its start-up, unless the environment says otherwise."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    defaults = {**_TENSORFLOW_THREADS, "TF_CPP_MIN_LOG_LEVEL": "3", "TF_FORCE_GPU_ALLOW_GROWTH": "true"}
    for name, value in defaults.items():
        os.environ.setdefault(name, value)


def import_tensorflow() -> None:
    """Import TensorFlow, which prints some lines before it reads its own log level."""
    if "tensorflow" in sys.modules or os.environ.get("TF_CPP_MIN_LOG_LEVEL") != "3":
        return
    sys.stderr.flush()
    terminal = os.dup(2)
    try:
        with open(os.devnull, "w") as void:
            os.dup2(void.fileno(), 2)
            importlib.import_module("tensorflow").config.list_physical_devices()
    finally:
        os.dup2(terminal, 2)
        os.close(terminal)
