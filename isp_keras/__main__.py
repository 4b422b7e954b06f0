"""Entry point for `python -m isp_keras`, which runs the `isp-keras` command."""

import sys

from isp_keras.cli import main

sys.exit(main())
