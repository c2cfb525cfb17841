"""Differentiable, batched state estimators in PyTorch."""

from typing import TYPE_CHECKING

from difffilter._lazy import lazy_attributes
from difffilter._version import __version__ as __version__

if TYPE_CHECKING:
    from difffilter.errors import InputError as InputError

_HOMES = {
    "InputError": "errors",
    "Recording": "recordings",
    "read_recording": "recordings",
}
__all__ = sorted(_HOMES)
__getattr__ = lazy_attributes(__name__, _HOMES)
