"""`python -m det`."""

import signal
import sys

from det._cli import main

if __name__ == "__main__":
    # A scheduler's kill then removes unfinished files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    sys.exit(main())
