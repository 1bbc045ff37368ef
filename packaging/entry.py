"""Where the standalone program starts."""

import os
import sys

from magloc_app import main

if __name__ == "__main__":
    # PyInstaller names a new folder at each start, so Matplotlib would list all fonts every time.
    os.environ["MPLCONFIGDIR"] = os.path.expanduser(os.path.join("~", ".cache", "MagLoc"))
    if any("multiprocessing" in argument for argument in sys.argv[1:]):  # a study's worker
        import multiprocessing

        multiprocessing.freeze_support()
    sys.exit(main())
