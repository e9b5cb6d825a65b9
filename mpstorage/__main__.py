"""`python -m mpstorage` is the `mpstorage` command."""

from mpstorage.cli import start

start()
