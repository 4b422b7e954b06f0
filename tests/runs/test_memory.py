import pytest
from helpers import python

from isp_keras.runs import memory


def test_a_network_past_the_processs_limit_is_refused_at_once(tmp_path):
    done = python(
        """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
from isp_keras.cli import main
assert main("run kite --width 4096 --depth 32".split()) == 2
assert "tensorflow" not in sys.modules
""",
        cwd=tmp_path,
    )
    assert "needs about 12.5 GB" in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("listing", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000", "job/step/memory.max": "max"}),
        ("5:cpu:/job\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "1000"}),
        ("0::/seen/from/the/host", {"memory.max": "1000"}),
    ],
)
def test_a_containers_or_a_batch_jobs_limit_counts(tmp_path, monkeypatch, listing, files):
    for name, text in {**files, "own": listing}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_PROCESS_CGROUPS", tmp_path / "own")
    assert memory.memory_limit() == 1000
