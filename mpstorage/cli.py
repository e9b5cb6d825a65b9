"""The command line. Heavy imports wait until a command needs them."""

import argparse
import gc
import io
import json
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from mpstorage import __version__
from mpstorage.bundled import examples
from mpstorage.errors import InputError, SolveError, suggestion
from mpstorage.report.progress import progress

if TYPE_CHECKING:
    from mpstorage.study.case import Case

DONE, NOT_VALIDATED, BAD_INPUT, NO_SCHEDULE, INTERRUPTED = 0, 1, 2, 3, 130
DEMO = "street"
FORMULATIONS = ("ac", "soc", "sdp", "linear", "dc")  # the schema's, which is slow to import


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
    compare = command("compare", _compare, "solve a study in each formulation, and validate each")
    compare.add_argument("file", type=Path, metavar="STUDY_OR_FEEDER")
    compare.add_argument(
        "--formulation", choices=FORMULATIONS, nargs="+", default=FORMULATIONS, help="only these"
    )
    simulate = command(
        "simulate", _simulate, "run a study in closed loop with OpenDSS; it resumes if cut off"
    )
    simulate.add_argument("file", type=Path, metavar="STUDY_OR_FEEDER")
    simulate.add_argument(
        "--controller",
        choices=["optimal", "none", "self-consumption", "opendss", "two-stage"],
        help="in place of the study's",
    )
    for own in (demo, run):
        own.add_argument("--formulation", choices=FORMULATIONS, help="the network model")
        own.add_argument(
            "--complementarity",
            choices=["auto", "nonlinear", "integer", "relaxed"],
            help="how units are kept from charging and discharging at once",
        )
        own.add_argument(
            "--certify", action="store_const", const=True, help="find a lower bound on the cost"
        )
    for own in (demo, run, simulate):
        own.add_argument(
            "--out", type=Path, metavar="DIR", help="folder for the results (default: NAME-results)"
        )
    learn = command("learn", _learn, "learn the value of stored energy from a study's weather")
    learn.add_argument("file", type=Path, metavar="STUDY")
    learn.add_argument(
        "--out", type=Path, metavar="FILE", help="the file to create (default: NAME-value.toml)"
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
    return _study(known[name], arguments.out or Path(f"{name}-results"), arguments)


def _run(arguments: argparse.Namespace) -> tuple[str, int]:
    return _study(
        arguments.file, arguments.out or Path(f"{arguments.file.stem}-results"), arguments
    )


def _case(path: Path) -> "Case":
    from mpstorage.formats.resolve import resolve
    from mpstorage.formats.study_file import read_study
    from mpstorage.study.schema import Study

    return read_study(path)[1] if path.suffix.lower() == ".toml" else resolve(Study(feeder=path))


def _compare(arguments: argparse.Namespace) -> tuple[str, int]:
    from mpstorage.operation.compare import compare
    from mpstorage.report.text import describe_comparison

    table = compare(_case(arguments.file).study, arguments.formulation)
    return describe_comparison(table), DONE if table.cost.notna().any() else NO_SCHEDULE


def _simulate(arguments: argparse.Namespace) -> tuple[str, int]:
    from mpstorage.operation.closed_loop import simulate
    from mpstorage.report.text import describe_result

    study, out = (
        _case(arguments.file).study,
        arguments.out or Path(f"{arguments.file.stem}-results"),
    )
    if arguments.controller:
        study = study.replace(operation=study.operation.replace(controller=arguments.controller))
    result = simulate(study, out=out)
    passed = result.validation is not None and result.validation.passed
    return f"{describe_result(result)}\nResults are in {out}", DONE if passed else NOT_VALIDATED


def _learn(arguments: argparse.Namespace) -> tuple[str, int]:
    from mpstorage.operation.learning import learn_value
    from mpstorage.report.text import describe_value

    if (
        out := arguments.out or Path(f"{arguments.file.stem}-value.toml")
    ).exists() or not out.absolute().parent.is_dir():
        raise InputError(
            f"{out}: it exists already, or its folder does not. Choose another name with --out."
        )
    value = learn_value(_case(arguments.file).study)
    return (
        f"{describe_value(value)}\nA study can now say: "
        f'value_function = "{value.save(out).as_posix()}"',
        DONE,
    )


def _study(path: Path, out: Path, arguments: argparse.Namespace) -> tuple[str, int]:
    from mpstorage.formats.folder import check_free
    from mpstorage.formats.result_files import FILES
    from mpstorage.operation.solve import solve_case, with_choices
    from mpstorage.replay.validate import validate
    from mpstorage.report.text import describe_result

    check_free(out, FILES)
    choices = {
        key: getattr(arguments, key) for key in ("formulation", "complementarity", "certify")
    }
    result = solve_case(with_choices(_case(path), **choices))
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
