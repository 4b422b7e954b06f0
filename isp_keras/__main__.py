import sys

from isp_keras.cli import main

sys.exit(main())
