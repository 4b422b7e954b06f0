from isp_keras.utils.runtime import configure_process, permanent_objects

# Before NumPy loads: tests run two at a time, and subprocesses must match this process bit for bit.
configure_process()

import hypothesis  # noqa: E402
import pytest  # noqa: E402

from isp_keras.cli import main  # noqa: E402

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    # Collecting the tests imports TensorFlow.
    with permanent_objects():
        return (yield)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder; returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def refused(cli):
    """Runs a command that must exit 2 with one line, and returns that line."""

    def call(*arguments):
        status, _, errors = cli(*arguments)
        assert status == 2, errors
        assert len(errors.splitlines()) == 1, errors
        return errors

    return call
