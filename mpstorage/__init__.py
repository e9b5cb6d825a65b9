"""Optimal multi-period storage dispatch on unbalanced feeders, validated in OpenDSS.

The names in `__all__` are the public interface; the modules behind them are not. Each is
imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpstorage.errors import (
        InfeasibleError,
        InputError,
        MpstorageError,
        PowerFlowError,
        SolveError,
    )
    from mpstorage.extension.control import ScheduleControl
    from mpstorage.extension.runopp import runopp_3ph
    from mpstorage.formats.answer import Answer, load_answer
    from mpstorage.formats.matpower import from_matpower
    from mpstorage.formats.opendss.importer import from_opendss
    from mpstorage.formats.pandapower.completed import with_sequence_data
    from mpstorage.formats.pandapower.importer import from_pandapower
    from mpstorage.formats.result import Result
    from mpstorage.formats.result_files import load_result
    from mpstorage.formats.study_file import load_study
    from mpstorage.formats.tabular.export import to_opendss
    from mpstorage.operation.closed_loop import simulate
    from mpstorage.operation.controller import Decision, Observation
    from mpstorage.operation.learning import learn_value
    from mpstorage.operation.lifetime import lifetime
    from mpstorage.operation.rolling import RollingHorizon
    from mpstorage.operation.solve import build_model, solve
    from mpstorage.planning.compare import compare
    from mpstorage.planning.hosting import hosting
    from mpstorage.planning.site import site
    from mpstorage.planning.size import size
    from mpstorage.planning.sweep import sweep
    from mpstorage.replay.check import check
    from mpstorage.replay.validate import validate
    from mpstorage.study.feeder import Feeder
    from mpstorage.study.schema import Study
    from mpstorage.study.storage import Storage
    from mpstorage.study.validation import Validation

__version__ = "0.1.0"
__all__ = [
    "Answer",
    "Decision",
    "Feeder",
    "InfeasibleError",
    "InputError",
    "MpstorageError",
    "Observation",
    "PowerFlowError",
    "Result",
    "RollingHorizon",
    "ScheduleControl",
    "SolveError",
    "Storage",
    "Study",
    "Validation",
    "build_model",
    "check",
    "compare",
    "from_matpower",
    "from_opendss",
    "from_pandapower",
    "hosting",
    "learn_value",
    "lifetime",
    "load_answer",
    "load_result",
    "load_study",
    "runopp_3ph",
    "simulate",
    "site",
    "size",
    "solve",
    "sweep",
    "to_opendss",
    "validate",
    "with_sequence_data",
]

_HOMES = {
    "errors": ("InfeasibleError", "InputError", "MpstorageError", "PowerFlowError", "SolveError"),
    "formats.opendss.importer": ("from_opendss",),
    "extension.control": ("ScheduleControl",),
    "extension.runopp": ("runopp_3ph",),
    "formats.matpower": ("from_matpower",),
    "formats.pandapower.completed": ("with_sequence_data",),
    "formats.pandapower.importer": ("from_pandapower",),
    "formats.tabular.export": ("to_opendss",),
    "operation.closed_loop": ("simulate",),
    "operation.controller": ("Decision", "Observation"),
    "operation.rolling": ("RollingHorizon",),
    "operation.learning": ("learn_value",),
    "operation.lifetime": ("lifetime",),
    "formats.result": ("Result",),
    "formats.result_files": ("load_result",),
    "formats.study_file": ("load_study",),
    "formats.answer": ("Answer", "load_answer"),
    "planning.compare": ("compare",),
    "planning.hosting": ("hosting",),
    "planning.site": ("site",),
    "planning.size": ("size",),
    "planning.sweep": ("sweep",),
    "operation.solve": ("build_model", "solve"),
    "replay.check": ("check",),
    "replay.validate": ("validate",),
    "study.feeder": ("Feeder",),
    "study.schema": ("Study",),
    "study.storage": ("Storage",),
    "study.validation": ("Validation",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
