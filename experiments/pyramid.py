"""The paper's pyramid experiment. Takes the options of `isp-keras run`, such as --seed 1."""

import sys

from isp_keras.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", "pyramid", *sys.argv[1:]]))
