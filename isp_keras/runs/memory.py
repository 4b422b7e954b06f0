"""How much memory this process may use, so that a network too large for it is refused and not killed."""

from contextlib import suppress
from pathlib import Path

import psutil

from isp_keras.errors import InputError
from isp_keras.settings import Settings

# Measured: a weight, Adam's two moments, and a snapshot's copy of all three, in single precision.
_BYTES_PER_WEIGHT = 24
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def check_network_memory(settings: Settings) -> None:
    needed, limit = _BYTES_PER_WEIGHT * (settings.depth - 1) * settings.width**2, memory_limit()
    if needed > limit:
        raise InputError(
            f"training {settings.depth} layers of {settings.width} needs about {needed / 1e9:.1f} GB, but this "
            f"process may use {limit / 1e9:.1f} GB; lower --width or --depth"
        )


def memory_limit() -> int:
    """The least of the machine's memory, the process's own limits, and those of its container or batch job."""
    found = [psutil.virtual_memory().total + psutil.swap_memory().total, *_group_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        found += [psutil.Process().rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return min(limit for limit in found if limit > 0)


def _group_limits() -> list[int]:
    """Those of Linux's control groups, in either version. A group is also bound by each one above it."""
    limits = []
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            # The file is missing for other controllers, and reads "max" where there is no limit.
            with suppress(OSError, ValueError):
                file = "memory.limit_in_bytes" if controllers else "memory.max"
                limits.append(int((_GROUPS / controllers / folder / file).read_text()))
    return limits
