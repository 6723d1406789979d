from .control.base import Controller, parameter
from .control.mpc import MPC, horizon_cost
from .control.observation import Observation
from .control.policy import Policy
from .control.rules import (
    EvenHeadway,
    ForwardHeadway,
    Linear,
    NoControl,
    Predictive,
    Schedule,
    SelfEqualising,
    SimpleControl,
    Timetable,
)
from .control.stored import load_controller, save_controller
from .control.terminal import TerminalMPC
from .errors import InputError
from .ingest.calibrate import calibrate
from .ingest.gtfs import import_gtfs
from .passengers.visit import Order
from .report.figures import plot
from .report.page import write_report
from .report.validation import validate
from .runtime import configure
from .scenario.description import Scenario
from .scenario.folder import load_scenario, save_scenario
from .scenario.parts import ControlLimits, Demand, Dwell, Line, OnTime, Passengers, Period, Stop, Trip, Weights
from .simulator.core import Day, Network, simulate
from .simulator.env import Env
from .solvers.base import Problem, Solution, Solver, Status, solve
from .solvers.lbfgsb import LBFGSB
from .solvers.peers import JaxoptLBFGSB, ScipyLBFGSB
from .study.compare import compare
from .study.comparison import Comparison, load_comparison
from .study.decision import decide, observe
from .study.retime import retime
from .study.sensitivities import sensitivities
from .study.sweep import sweep
from .study.tune import tune
from .study.where_to_hold import where_to_hold

__version__: str
__all__ = [
    "LBFGSB",
    "MPC",
    "Comparison",
    "ControlLimits",
    "Controller",
    "Day",
    "Demand",
    "Dwell",
    "Env",
    "EvenHeadway",
    "ForwardHeadway",
    "InputError",
    "JaxoptLBFGSB",
    "Line",
    "Linear",
    "Network",
    "NoControl",
    "Observation",
    "OnTime",
    "Order",
    "Passengers",
    "Period",
    "Policy",
    "Predictive",
    "Problem",
    "Scenario",
    "Schedule",
    "ScipyLBFGSB",
    "SelfEqualising",
    "SimpleControl",
    "Solution",
    "Solver",
    "Status",
    "Stop",
    "TerminalMPC",
    "Timetable",
    "Trip",
    "Weights",
    "calibrate",
    "compare",
    "configure",
    "decide",
    "horizon_cost",
    "import_gtfs",
    "load_comparison",
    "load_controller",
    "load_scenario",
    "observe",
    "parameter",
    "plot",
    "retime",
    "save_controller",
    "save_scenario",
    "sensitivities",
    "simulate",
    "solve",
    "sweep",
    "tune",
    "validate",
    "where_to_hold",
    "write_report",
]
