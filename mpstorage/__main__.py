"""`python -m mpstorage` is the `mpstorage` command."""

import sys

from mpstorage.cli import main

sys.exit(main())
