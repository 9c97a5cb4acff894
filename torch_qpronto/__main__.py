"""`python -m torch_qpronto`, which is how `torchrun` starts the command."""

import sys

from torch_qpronto.cli import main

sys.exit(main())
