"""Differentiable, batched state estimators in PyTorch."""

from typing import TYPE_CHECKING

from difffilter import _moved
from difffilter._lazy import lazy_attributes
from difffilter._version import __version__ as __version__

if TYPE_CHECKING:
    from difffilter import systems as systems
    from difffilter.engine import jacobian as jacobian
    from difffilter.errors import CompileError as CompileError
    from difffilter.errors import DifffilterWarning as DifffilterWarning
    from difffilter.errors import InputError as InputError
    from difffilter.estimation import Estimates as Estimates
    from difffilter.estimation import estimate as estimate
    from difffilter.export import export_c as export_c
    from difffilter.filters.base import Filter as Filter
    from difffilter.filters.cascade import Cascade as Cascade
    from difffilter.filters.checking import Agreement as Agreement
    from difffilter.filters.checking import check as check
    from difffilter.filters.differential_algebraic import DAEKalmanFilter as DAEKalmanFilter
    from difffilter.filters.diffuse import Diffuse as Diffuse
    from difffilter.filters.epll import EPLL as EPLL
    from difffilter.filters.extended import ExtendedKalmanFilter as ExtendedKalmanFilter
    from difffilter.filters.fictitious_noise import FictitiousProcessNoise as FictitiousProcessNoise
    from difffilter.filters.gates import SensorGates as SensorGates
    from difffilter.filters.imm import IMM as IMM
    from difffilter.filters.integrators import Integrator as Integrator
    from difffilter.filters.kalman import KalmanFilter as KalmanFilter
    from difffilter.filters.linear_models import add_disturbances as add_disturbances
    from difffilter.filters.linear_models import discretize as discretize
    from difffilter.filters.luenberger import LuenbergerObserver as LuenbergerObserver
    from difffilter.filters.luenberger import PoleShift as PoleShift
    from difffilter.filters.result import Result as Result
    from difffilter.filters.result import Status as Status
    from difffilter.filters.steady_state import SteadyState as SteadyState
    from difffilter.filters.tables import interp as interp
    from difffilter.filters.tables import interp2d as interp2d
    from difffilter.filters.unscented import UnscentedKalmanFilter as UnscentedKalmanFilter
    from difffilter.filters.values import PerStep as PerStep
    from difffilter.flickermeter import Flicker as Flicker
    from difffilter.flickermeter import measure_flicker as measure_flicker
    from difffilter.modelling.adapter import Adapter as Adapter
    from difffilter.modelling.gaussian_scenario import GaussianScenario as GaussianScenario
    from difffilter.modelling.runs import Runs as Runs
    from difffilter.modelling.system import Quantity as Quantity
    from difffilter.modelling.system import System as System
    from difffilter.parameters import Bounded as Bounded
    from difffilter.parameters import Covariance as Covariance
    from difffilter.parameters import Diagonal as Diagonal
    from difffilter.parameters import Integer as Integer
    from difffilter.parameters import Positive as Positive
    from difffilter.parameters import Stochastic as Stochastic
    from difffilter.parameters import tunables as tunables
    from difffilter.recordings import Recording as Recording
    from difffilter.recordings import read_recording as read_recording
    from difffilter.storage import load as load
    from difffilter.storage import save as save
    from difffilter.systems.ship_dc.model import ship_error_indexes as ship_error_indexes
    from difffilter.systems.three_phase import clarke as clarke
    from difffilter.systems.three_phase import park as park

_HOMES = {
    "CompileError": "errors",
    "DifffilterWarning": "errors",
    "InputError": "errors",
    "jacobian": "engine",
    "export_c": "export",
    "Estimates": "estimation",
    "estimate": "estimation",
    "Filter": "filters.base",
    "ExtendedKalmanFilter": "filters.extended",
    "DAEKalmanFilter": "filters.differential_algebraic",
    "FictitiousProcessNoise": "filters.fictitious_noise",
    "IMM": "filters.imm",
    "Integrator": "filters.integrators",
    "KalmanFilter": "filters.kalman",
    "Cascade": "filters.cascade",
    "EPLL": "filters.epll",
    "add_disturbances": "filters.linear_models",
    "discretize": "filters.linear_models",
    "LuenbergerObserver": "filters.luenberger",
    "PoleShift": "filters.luenberger",
    "Result": "filters.result",
    "Status": "filters.result",
    "UnscentedKalmanFilter": "filters.unscented",
    "PerStep": "filters.values",
    "interp": "filters.tables",
    "interp2d": "filters.tables",
    "Diffuse": "filters.diffuse",
    "SensorGates": "filters.gates",
    "SteadyState": "filters.steady_state",
    "check": "filters.checking",
    "Agreement": "filters.checking",
    "Flicker": "flickermeter",
    "measure_flicker": "flickermeter",
    "Bounded": "parameters",
    "Covariance": "parameters",
    "Diagonal": "parameters",
    "Integer": "parameters",
    "Positive": "parameters",
    "Stochastic": "parameters",
    "tunables": "parameters",
    "Recording": "recordings",
    "read_recording": "recordings",
    "load": "storage",
    "save": "storage",
    "systems": "systems",
    "ship_error_indexes": "systems.ship_dc.model",
    "Adapter": "modelling.adapter",
    "GaussianScenario": "modelling.gaussian_scenario",
    "Quantity": "modelling.system",
    "Runs": "modelling.runs",
    "System": "modelling.system",
    "clarke": "systems.three_phase",
    "park": "systems.three_phase",
}
__all__ = sorted(_HOMES)
__getattr__ = lazy_attributes(__name__, _HOMES)

_moved.install()  # so that the pickles of earlier releases load
