"""The `isp-keras` command line."""

from isp_keras.cli.app import main, script

__all__ = ["main", "script"]
