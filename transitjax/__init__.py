"""Real-time bus control in JAX. The names listed here are public; every module is private."""

import importlib
from typing import Any

# Imported on first use, so that `transitjax --help` does not load JAX.
_MODULES = {
    "errors": ["InputError"],
    "runtime": ["configure"],
    "scenario.description": ["Scenario"],
    "scenario.parts": ["Line", "Stop", "Trip", "Demand", "Period", "Dwell", "ControlLimits", "Weights", "Passengers"],
    "scenario.folder": ["load_scenario", "save_scenario"],
    "passengers.visit": ["Order"],
    "control.base": ["Controller", "parameter"],
    "control.observation": ["Observation"],
    "control.rules": [
        *("NoControl", "Timetable", "Schedule", "EvenHeadway"),
        *("ForwardHeadway", "SimpleControl", "Predictive", "SelfEqualising", "Linear"),
    ],
    "control.mpc": ["MPC", "horizon_cost"],
    "control.terminal": ["TerminalMPC"],
    "control.stored": ["load_controller", "save_controller"],
    "solvers.base": ["Problem", "Solution", "Solver", "Status", "solve"],
    "solvers.lbfgsb": ["LBFGSB"],
    "solvers.peers": ["JaxoptLBFGSB", "ScipyLBFGSB"],
    "study.decision": ["observe", "decide"],
    "study.tune": ["tune"],
    "study.sensitivities": ["sensitivities"],
    "study.compare": ["compare"],
    "study.comparison": ["Comparison", "load_comparison"],
    "study.sweep": ["sweep"],
    "ingest.gtfs": ["import_gtfs"],
    "ingest.calibrate": ["calibrate"],
    "report.figures": ["plot"],
    "report.validation": ["validate"],
    "report.page": ["write_report"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
