"""`python -m benchmarks`, on one thread."""

import os
import sys

from benchmarks.processes import thread_settings

if __name__ == "__main__":
    # BLAS reads these when it loads, so they come before NumPy and torch.
    os.environ.update(thread_settings(1))
    from benchmarks.command import main

    sys.exit(main())
