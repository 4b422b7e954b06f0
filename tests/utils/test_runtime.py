import pytest
from helpers import python

# These stand-ins import each other as Keras and TensorFlow do, and load in a fraction of the time. TensorFlow pauses
# halfway, so that a second thread arrives while it is half loaded.
STAND_INS = {
    "tensorflow/__init__.py": """
import time, __main__
__main__.halfway.set()
time.sleep(0.1)
from tensorflow.python import ready
import keras
""",
    "tensorflow/python.py": "ready = True",
    "keras.py": """
from tensorflow.python import ready
class backend:
    backend = lambda: "tensorflow"
""",
}
TWO_THREADS = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
sys.path.insert(0, sys.argv[1])
from isp_keras.utils.runtime import import_keras

halfway = threading.Event()
with ThreadPoolExecutor(1) as thread:
    first = thread.submit(exec, sys.argv[2], globals())
    assert halfway.wait(60)
    print("a message of the host", file=sys.stderr, flush=True)
    import_keras()
    first.result()
"""


@pytest.mark.parametrize("first", ["import_keras()", "import tensorflow", "import keras"])
def test_a_second_thread_waits_for_tensorflow_and_keeps_standard_error(tmp_path, monkeypatch, first):
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "3")
    (tmp_path / "tensorflow").mkdir()
    for name, code in STAND_INS.items():
        (tmp_path / name).write_text(code)
    assert python(TWO_THREADS, tmp_path, first).stderr == "a message of the host\n"


def test_public_names_load_one_at_a_time():
    python(
        """
import importlib, threading, time, types
import isp_keras as isp

def load(name):
    events.append("start")
    time.sleep(0.02)
    events.append("end")
    return types.SimpleNamespace(reconstruct=None)

events, importlib.import_module = [], load
threads = [threading.Thread(target=getattr, args=(isp, name)) for name in ("models", "operators", "reconstruct")]
for action in (threading.Thread.start, threading.Thread.join):
    list(map(action, threads))
assert events == ["start", "end"] * 3, events
"""
    )
