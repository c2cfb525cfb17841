"""Instruments' files, tables and arrays read into one `Recording` type. Nothing here imports torch."""

from typing import TYPE_CHECKING

from difffilter._lazy import lazy_attributes

if TYPE_CHECKING:
    from difffilter.recordings.reader import read_recording
    from difffilter.recordings.recording import Recording

__all__ = ["Recording", "read_recording"]

# The command imports `options` before it knows whether it will read a file.
__getattr__ = lazy_attributes(__name__, {"Recording": "recording", "read_recording": "reader"})
