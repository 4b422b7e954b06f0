"""The paper's square experiment. Takes the options of `isp-keras run`, such as --seed 1."""

import sys

from isp_keras.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", "square", *sys.argv[1:]]))
