"""A check of the available memory, so that too large a network is refused before the system kills the process."""

from contextlib import suppress
from pathlib import Path

import psutil

from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.settings import Settings

# Measured memory per weight: the weight, Adam's two moments, and a snapshot's copy of all three, in single precision.
_BYTES_PER_WEIGHT = 24
# Where Linux mounts its control groups (cgroups), through which containers and batch systems limit memory.
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# The file that lists the control groups of this process.
_PROCESS_CGROUPS = Path("/proc/self/cgroup")


def check_network_memory(settings: Settings) -> None:
    """Raise `InputError` if training a network of this depth and width would exceed the memory limit."""
    needed, limit = _BYTES_PER_WEIGHT * (settings.depth - 1) * settings.width**2, memory_limit()
    if needed > limit:
        raise InputError(
            f"training {settings.depth} layers of {settings.width} needs about {needed / 1e9:.1f} GB, but this "
            f"process may use {limit / 1e9:.1f} GB; lower {Option('width')} or {Option('depth')}"
        )


def memory_limit() -> int:
    """Return the number of bytes that this process may use.

    This is the smallest of the machine's memory plus swap, the process's resource limits, and the limits of its
    container or batch job.
    """
    limits = [psutil.virtual_memory().total + psutil.swap_memory().total, *_cgroup_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        limits += [psutil.Process().rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def _cgroup_limits() -> list[int]:
    """Return the memory limits of this process's control groups and of their ancestors, for cgroup v1 or v2."""
    limits = []
    for line in _PROCESS_CGROUPS.read_text().splitlines() if _PROCESS_CGROUPS.exists() else []:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            # The file is missing for other controllers, and reads "max" where there is no limit.
            with suppress(OSError, ValueError):
                file = "memory.limit_in_bytes" if controllers else "memory.max"
                limits.append(int((_CGROUP_ROOT / controllers / folder / file).read_text()))
    return limits
