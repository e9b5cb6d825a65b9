"""The command line. Heavy imports wait until a command needs them."""

import gc
import io
import sys
from collections.abc import Sequence

from mpstorage.cli.arguments import parser
from mpstorage.errors import InputError, SolveError
from mpstorage.report.progress import progress

DONE, NOT_VALIDATED, BAD_INPUT, NO_SCHEDULE, INTERRUPTED = 0, 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name the console cannot show is no failure
            stream.reconfigure(errors="backslashreplace")
    try:
        with progress(not arguments.quiet):
            from mpstorage.cli.commands import COMMANDS

            text, passed = COMMANDS[arguments.command](arguments)
    except (InputError, SolveError) as error:
        print(error, file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else NO_SCHEDULE
    except MemoryError:
        print("The study does not fit in memory. Use fewer steps or fewer units.", file=sys.stderr)
        return NO_SCHEDULE
    except KeyboardInterrupt:
        print("Interrupted. Earlier results are untouched.", file=sys.stderr)
        return INTERRUPTED
    print(text)
    return DONE if passed else NOT_VALIDATED


def start() -> None:
    """The command as a process of its own, where collecting garbage would only cost time."""
    gc.set_threshold(200_000, 20, 100)
    status = main()
    gc.freeze()
    sys.exit(status)
