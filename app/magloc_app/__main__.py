import sys

from magloc_app import main

if __name__ == "__main__":
    sys.exit(main())
