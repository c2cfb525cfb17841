"""Differentiable, batched state estimators in PyTorch."""

from typing import TYPE_CHECKING

from difffilter._lazy import lazy_attributes
from difffilter._version import __version__ as __version__

if TYPE_CHECKING:
    from difffilter import systems as systems
    from difffilter.engine import jacobian as jacobian
    from difffilter.errors import CompileError as CompileError
    from difffilter.errors import DifffilterWarning as DifffilterWarning
    from difffilter.errors import InputError as InputError
    from difffilter.filters.base import Filter as Filter
    from difffilter.filters.extended import ExtendedKalmanFilter as ExtendedKalmanFilter
    from difffilter.filters.imm import IMM as IMM
    from difffilter.filters.kalman import KalmanFilter as KalmanFilter
    from difffilter.filters.result import Result as Result
    from difffilter.filters.result import Status as Status
    from difffilter.filters.unscented import UnscentedKalmanFilter as UnscentedKalmanFilter
    from difffilter.filters.values import PerStep as PerStep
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
    from difffilter.systems.system import Quantity as Quantity
    from difffilter.systems.system import Runs as Runs
    from difffilter.systems.system import System as System
    from difffilter.systems.three_phase import clarke as clarke

_HOMES = {
    "CompileError": "errors",
    "DifffilterWarning": "errors",
    "InputError": "errors",
    "jacobian": "engine",
    "Filter": "filters.base",
    "ExtendedKalmanFilter": "filters.extended",
    "IMM": "filters.imm",
    "KalmanFilter": "filters.kalman",
    "Result": "filters.result",
    "Status": "filters.result",
    "UnscentedKalmanFilter": "filters.unscented",
    "PerStep": "filters.values",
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
    "Quantity": "systems.system",
    "Runs": "systems.system",
    "System": "systems.system",
    "clarke": "systems.three_phase",
}
__all__ = sorted(_HOMES)
__getattr__ = lazy_attributes(__name__, _HOMES)
