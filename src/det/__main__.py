"""`python -m det`."""

import os
import signal
import sys

from ._cli import main

if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "agg"  # pictures go to files, and a node of a cluster has no display
    # A scheduler's kill then removes unfinished files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    sys.exit(main())
