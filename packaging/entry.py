"""Where the standalone program starts."""

import sys

from magloc_app import main

if __name__ == "__main__":
    if any("multiprocessing" in argument for argument in sys.argv[1:]):  # a study's worker
        import multiprocessing

        multiprocessing.freeze_support()
    sys.exit(main())
