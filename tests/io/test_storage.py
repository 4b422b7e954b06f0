import errno
import shutil

import numpy as np
import pytest
from helpers import ROOT, contents

from isp_keras.io import storage


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError), storage.atomic(tmp_path / "a") as partial:
        partial.write_text("half")
        raise OSError
    assert contents(tmp_path) == {tmp_path / "a": b"old"}


def test_a_full_disk_is_recognised_behind_a_writers_own_error(tmp_path):
    with (
        pytest.raises(OSError, match=r"cannot write .*a\.pdf \(No space") as caught,
        storage.atomic(tmp_path / "a.pdf"),
    ):
        try:
            raise OSError(errno.ENOSPC, "")
        finally:
            raise ValueError("cannot close the file")
    assert caught.value.errno == errno.ENOSPC


def test_an_earlier_full_disk_is_not_blamed_for_another_error(tmp_path):
    try:
        raise OSError(errno.ENOSPC, "")
    except OSError:
        with pytest.raises(KeyError), storage.atomic(tmp_path / "a"):
            {}["our bug"]


@pytest.mark.parametrize("name", ["settings.json", "metrics.json"])
@pytest.mark.parametrize("text", ["", "[1]", "{}", '{"format_version": "one"}', '{"format_version": 1}'])
def test_a_damaged_run_folder_names_its_file(refused, tmp_path, name, text):
    shutil.copytree(ROOT / "tests/stored/v1/finished", tmp_path / "run")
    (tmp_path / "run" / name).write_text(text)
    assert f"{name} is damaged" in refused("plot", "run")


def test_an_archive_holds_its_arrays_alone_and_never_a_pickle(tmp_path):
    storage.write_npz(tmp_path / "a.npz", {"x": [1.0]})
    assert np.load(tmp_path / "a.npz").files == ["format_version", "x"]
    with pytest.raises(ValueError, match="allow_pickle=False"):
        storage.write_npz(tmp_path / "b.npz", {"x": [{}]})
