"""Limits on what is read, checked before memory is spent on it."""

from pathlib import Path

from difffilter.errors import InputError

MAX_FILE_BYTES = 2**30
MAX_CHANNELS = 10_000
MAX_VALUES = 2**28  # samples times channels: 2 GiB of float64


def read_bytes(path: Path) -> bytes:
    """The content of a regular file within the size limit."""
    try:
        size = path.stat().st_size
        if path.is_dir():
            raise InputError("It is a folder, not a regular file. Name a recording in it.")
        if not path.is_file():
            raise InputError(f"{path.name or path} is not a regular file. Give the recording's own path.")
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"{path.name} has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Split the recording."
            )
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open {path.name}: {error.strerror}. Check the path.") from None
    if not content:
        raise InputError(f"{path.name} is empty. Save or copy it again.")
    return content


def check_size(samples: int, channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise InputError(f"There are {channels:,} channels, and the limit is {MAX_CHANNELS:,}. Save fewer.")
    if samples * channels > MAX_VALUES:
        raise InputError(
            f"{samples:,} samples of {channels:,} channels pass the limit of {MAX_VALUES:,} values. "
            "Split the recording."
        )


def check_length(samples: int) -> None:
    if samples < 2:
        raise InputError(f"A recording needs 2 samples or more, and this has {samples}. Is it cut short?")
