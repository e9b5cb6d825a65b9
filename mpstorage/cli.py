"""The command line. Heavy imports wait until a command needs them."""

import argparse
import gc
import io
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from mpstorage import __version__
from mpstorage.bundled import examples
from mpstorage.errors import InputError, SolveError, suggestion
from mpstorage.report.progress import progress

DONE, NOT_VALIDATED, BAD_INPUT, NO_SCHEDULE, INTERRUPTED = 0, 1, 2, 3, 130
DEMO = "street"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mpstorage",
        description="Optimal storage schedules for unbalanced feeders, validated in OpenDSS.",
        epilog="Exit status: 0 done and validated, 1 validation failed, 2 bad "
        "input, 3 infeasible or not converged.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mpstorage {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: object, summary: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.add_argument("--quiet", action="store_true", help="show no progress")
        own.set_defaults(action=action)
        return own

    demo = command("demo", _demo, "run a bundled study from start to finish")
    demo.add_argument(
        "name",
        nargs="?",
        default=DEMO,
        metavar="NAME",
        help=f"{', '.join(examples())} (default: {DEMO})",
    )
    run = command("run", _run, "find the best schedule, validate it and write the results")
    run.add_argument(
        "file", type=Path, metavar="STUDY_OR_FEEDER", help="a .toml study, or a feeder file"
    )
    run.add_argument("--formulation", choices=["ac"], help="the network model")
    for own in (demo, run):
        own.add_argument(
            "--out", type=Path, metavar="DIR", help="folder for the results (default: NAME-results)"
        )
    check = command(
        "check", _check, "import a feeder and compare our power flow with its source tool's"
    )
    check.add_argument("file", type=Path, metavar="FEEDER")
    check.add_argument("--json", action="store_true", help="print one JSON object")
    init = command("init", _init, "write a commented study for a feeder")
    init.add_argument("file", type=Path, metavar="FEEDER")
    init.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="the study to create (default: FEEDER's name, as .toml)",
    )
    return parser


def _demo(arguments: argparse.Namespace) -> tuple[str, int]:
    name, known = arguments.name.lower(), examples()
    if name not in known:
        raise InputError(f'There is no example "{arguments.name}". {suggestion(name, known)}')
    return _study(known[name], arguments.out or Path(f"{name}-results"))


def _run(arguments: argparse.Namespace) -> tuple[str, int]:
    return _study(arguments.file, arguments.out or Path(f"{arguments.file.stem}-results"))


def _study(path: Path, out: Path) -> tuple[str, int]:
    from mpstorage.formats.folder import check_free
    from mpstorage.formats.resolve import resolve
    from mpstorage.formats.result_files import FILES
    from mpstorage.formats.study_file import read_study
    from mpstorage.operation.solve import solve_case
    from mpstorage.replay.validate import validate
    from mpstorage.report.text import describe_result
    from mpstorage.study.schema import Study

    check_free(out, FILES)
    is_study = path.suffix.lower() == ".toml"
    result = solve_case(read_study(path)[1] if is_study else resolve(Study(feeder=path)))
    passed = validate(result).passed
    result.save(out)
    return f"{describe_result(result)}\nResults are in {out}", DONE if passed else NOT_VALIDATED


def _check(arguments: argparse.Namespace) -> tuple[str, int]:
    from mpstorage.replay.check import check
    from mpstorage.report.text import describe_check

    found = check(arguments.file)
    text = json.dumps(asdict(found), indent=1) if arguments.json else describe_check(found)
    return text, DONE if found.passed else NOT_VALIDATED


def _init(arguments: argparse.Namespace) -> tuple[str, int]:
    from mpstorage.formats.feeders import read_feeder_file
    from mpstorage.formats.template import write_template

    out = arguments.out or Path(f"{arguments.file.stem}.toml")
    write_template(read_feeder_file(arguments.file), out)
    return f'Wrote {out}. Edit it, then: mpstorage run "{out}"', DONE


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name the console cannot show is no failure
            stream.reconfigure(errors="backslashreplace")
    try:
        with progress(not arguments.quiet):
            text, status = arguments.action(arguments)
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
    return int(status)


def start() -> None:
    """The command as a process of its own, where collecting garbage would only cost time."""
    gc.set_threshold(200_000, 20, 100)
    status = main()
    gc.freeze()
    sys.exit(status)
