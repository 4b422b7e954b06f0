"""The state of an unfinished training run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras.files import storage


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`state` is the network's and the optimizer's variables. The log is `log_size` bytes plus `log_tail`."""

    state: list[ndarray]
    history: dict[str, list[float]]
    seconds: float
    log_size: int
    log_tail: bytes

    def write(self, path: Path) -> None:
        storage.write_npz(
            path,
            {
                **{f"state_{i}": values for i, values in enumerate(self.state)},
                **{f"history_{name}": values for name, values in self.history.items()},
                "seconds": self.seconds,
                "log_size": self.log_size,
                "log_tail": np.frombuffer(self.log_tail, np.uint8),
            },
        )

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        arrays = storage.read_npz(path, ("seconds", "log_size", "log_tail"))
        state = list(storage.prefixed(arrays, "state_").values())
        history = {name: values.tolist() for name, values in storage.prefixed(arrays, "history_").items()}
        return cls(state, history, float(arrays["seconds"]), int(arrays["log_size"]), arrays["log_tail"].tobytes())
