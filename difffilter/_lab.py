"""All that `tuning` may use of difffilter beyond its public names. Nothing here is promised to users.

Each name is imported on first use, so that `difffilter --help`, `inspect` and `pst` never load torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from difffilter._files import atomic_path as atomic_path
    from difffilter._files import spreadsheet_text as spreadsheet_text
    from difffilter._files import write_text as write_text
    from difffilter._lazy import lazy_attributes as lazy_attributes
    from difffilter._torch_private import DispatchMode as DispatchMode
    from difffilter._torch_private import attribute_stores as attribute_stores
    from difffilter.engine.machine import machine_report as machine_report
    from difffilter.errors import unknown_name as unknown_name
    from difffilter.estimation import Prepared as Prepared
    from difffilter.estimation import prepare as prepare
    from difffilter.estimation.preparation import takes_nominal as takes_nominal
    from difffilter.filters.base import step_on as step_on
    from difffilter.filters.checking import model_digest as model_digest
    from difffilter.filters.checking import require_agreement as require_agreement
    from difffilter.filters.plan import Outputs as Outputs
    from difffilter.filters.plan import Sample as Sample
    from difffilter.filters.plan import State as State
    from difffilter.filters.plan import only_runs as only_runs
    from difffilter.filters.result import status_of as status_of
    from difffilter.filters.state_spaces import StateSpace as StateSpace
    from difffilter.filters.state_spaces import state_space as state_space
    from difffilter.modelling.drawing import BLOCK as BLOCK
    from difffilter.modelling.gaussian_scenario import GaussianModel as GaussianModel
    from difffilter.modelling.running import run_over as run_over
    from difffilter.modelling.running import scan_over as scan_over
    from difffilter.modelling.running import sum_over as sum_over
    from difffilter.modelling.runs import concatenate as concatenate
    from difffilter.modelling.runs import first_samples as first_samples
    from difffilter.modelling.runs import lengths_of as lengths_of
    from difffilter.modelling.system import assign as assign
    from difffilter.modelling.system import check_call as check_call
    from difffilter.modelling.system import check_options as check_options
    from difffilter.parameters import Parameter as Parameter
    from difffilter.parameters import candidates as candidates
    from difffilter.recordings.mains import mains_frequency as mains_frequency
    from difffilter.recordings.options import naming_flags as naming_flags
    from difffilter.recordings.options import option as option
    from difffilter.recordings.recording import list_channels as list_channels
    from difffilter.recordings.survey import channel_numbers as channel_numbers
    from difffilter.recordings.survey import doubts_as_voltages as doubts_as_voltages
    from difffilter.recordings.survey import rms as rms
    from difffilter.recordings.survey import voltage_columns as voltage_columns
    from difffilter.recordings.timing import gap_mask as gap_mask
    from difffilter.storage import saved_origin as saved_origin
    from difffilter.systems import adapter_of as adapter_of

_HOMES = {
    # Files, messages and lazy imports. These, and the next group, do not load torch.
    "atomic_path": "_files",
    "spreadsheet_text": "_files",
    "write_text": "_files",
    "lazy_attributes": "_lazy",
    "unknown_name": "errors",
    # Describing a recording.
    "mains_frequency": "recordings.mains",
    "list_channels": "recordings.recording",
    "channel_numbers": "recordings.survey",
    "doubts_as_voltages": "recordings.survey",
    "rms": "recordings.survey",
    "voltage_columns": "recordings.survey",
    "gap_mask": "recordings.timing",
    "option": "recordings.options",
    "naming_flags": "recordings.options",
    # Turning a recording into runs.
    "adapter_of": "systems",
    "prepare": "estimation",
    "Prepared": "estimation",
    "takes_nominal": "estimation.preparation",
    # Systems, their scenarios and their stored values.
    "GaussianModel": "modelling.gaussian_scenario",
    "BLOCK": "modelling.drawing",
    "assign": "modelling.system",
    "check_call": "modelling.system",
    "check_options": "modelling.system",
    "run_over": "modelling.running",
    "sum_over": "modelling.running",
    "scan_over": "modelling.running",
    "concatenate": "modelling.runs",
    "first_samples": "modelling.runs",
    "lengths_of": "modelling.runs",
    "saved_origin": "storage",
    # A batch of candidate values in place of a filter's own.
    "Parameter": "parameters",
    "candidates": "parameters",
    # Measuring a filter inside the engine's loop.
    "step_on": "filters.base",
    "Outputs": "filters.plan",
    "Sample": "filters.plan",
    "State": "filters.plan",
    "only_runs": "filters.plan",
    "state_space": "filters.state_spaces",
    "StateSpace": "filters.state_spaces",
    "model_digest": "filters.checking",
    "require_agreement": "filters.checking",
    "status_of": "filters.result",
    "DispatchMode": "_torch_private",
    "attribute_stores": "_torch_private",
    "machine_report": "engine.machine",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"difffilter.{_HOMES[name]}"), name)
