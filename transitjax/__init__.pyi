from .control.controller import Controller, parameter
from .control.cost_to_go.optimiser import TerminalMPC
from .control.estimate.observation import Observation
from .control.learned.policy import Policy
from .control.mpc.optimiser import MPC, horizon_cost
from .control.mpc.own_forecast import Links
from .control.mpc.plan import Plan
from .control.orders import Order
from .control.rules.laws import (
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
from .diagnosis.run import diagnose
from .errors import InputError
from .execution.runtime import configure
from .ingest.calibrate import calibrate
from .ingest.gtfs import import_gtfs
from .report.figures import plot
from .report.page import write_report
from .report.validation import validate
from .retiming.run import retime
from .scenario.schema.description import Scenario
from .scenario.schema.parts import (
    ControlLimits,
    Demand,
    Dwell,
    Incident,
    Line,
    OnTime,
    Passengers,
    Period,
    Stop,
    Trip,
    Weights,
)
from .scenario.storage.folder import load_scenario, save_scenario
from .simulator.env import Env
from .simulator.figures import Day
from .simulator.pure import Network, simulate
from .solvers.base import Problem, Solution, Solver, Status, solve
from .solvers.lbfgsb import LBFGSB
from .solvers.peers import JaxoptLBFGSB, ScipyLBFGSB
from .study.appraise.options import Option
from .study.appraise.run import appraise
from .study.compare.again import rerun
from .study.compare.comparison import Comparison, load_comparison
from .study.compare.run import compare
from .study.decision import decide, observe
from .study.holding.run import where_to_hold
from .study.respond.room import ControlRoom
from .study.respond.run import respond
from .study.solver_race.run import benchmark_solvers
from .study.sweep.run import sweep
from .study.tune.run import tune
from .study.tune.sensitivities import sensitivities

__version__: str
__all__ = [
    "LBFGSB",
    "MPC",
    "Comparison",
    "ControlLimits",
    "ControlRoom",
    "Controller",
    "Day",
    "Demand",
    "Dwell",
    "Env",
    "EvenHeadway",
    "ForwardHeadway",
    "Incident",
    "InputError",
    "JaxoptLBFGSB",
    "Line",
    "Linear",
    "Links",
    "Network",
    "NoControl",
    "Observation",
    "OnTime",
    "Option",
    "Order",
    "Passengers",
    "Period",
    "Plan",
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
    "appraise",
    "benchmark_solvers",
    "calibrate",
    "compare",
    "configure",
    "decide",
    "diagnose",
    "horizon_cost",
    "import_gtfs",
    "load_comparison",
    "load_controller",
    "load_scenario",
    "observe",
    "parameter",
    "plot",
    "rerun",
    "respond",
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
