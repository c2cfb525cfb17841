"""COMTRADE, CSV, WAV and NumPy data read into one `Recording` type. Nothing here imports torch."""

from difffilter.recordings.reader import read_recording
from difffilter.recordings.recording import Recording

__all__ = ["Recording", "read_recording"]
