import pytest
from helpers import contents

from isp_keras.files import storage


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError), storage.atomic(tmp_path / "a") as partial:
        partial.write_text("half")
        raise OSError
    assert contents(tmp_path) == {tmp_path / "a": b"old"}
