"""The one type that every reader returns."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral

import numpy as np

from difffilter.errors import InputError
from difffilter.recordings.several_rates import explained_steps
from difffilter.recordings.timing import gap_mask, usual_rate

_MOST_CHANNELS_LISTED = 60


@dataclass(frozen=True)
class Channel:
    """What a file says about one channel. Text that it does not give is empty."""

    name: str
    unit: str = ""
    phase: str = ""
    circuit: str = ""
    side: str = ""
    """The side of the instrument transformer that the values are on: "primary", "secondary" or ""."""
    ratio: float | None = None
    """The instrument transformer's ratio, primary over secondary."""
    skew: float = 0.0
    """The seconds after each time of the recording at which this channel was sampled."""
    clipped_at: tuple[float, float] | None = None
    """The lowest and highest value of its range, if the signal went beyond them."""


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Sampled channels on one time axis.

    Attributes:
        time: (samples,) float64, in seconds from the first sample, strictly increasing. It is uneven where
            the file has gaps or several rates.
        values: (samples, channels) float64 in each channel's own unit. NaN is a missing sample.
        channels: what the file says about each column of `values`.
        nominal_frequency: the mains frequency in Hz that the header states, or None.
        details: the format, station, start time and the like, as text for people to read.
        warnings: all that the reader had to mend, assume or leave out.
        status, status_channels: (samples, status channels) of 0 and 1, and what the file says about each.
    """

    time: np.ndarray
    values: np.ndarray
    channels: tuple[Channel, ...]
    nominal_frequency: float | None = None
    details: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    status: np.ndarray | None = None
    status_channels: tuple[Channel, ...] = ()

    @property
    def names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @property
    def units(self) -> list[str]:
        return [channel.unit for channel in self.channels]

    @cached_property
    def rate(self) -> float:
        """Samples a second, not counting gaps. Of several rates, the one around the median step."""
        return usual_rate(self.time)

    @cached_property
    def gaps(self) -> list[tuple[float, float]]:
        """For each stretch with no rows, the times of the samples before and after it."""
        gaps = gap_mask(np.diff(self.time))
        if gaps.any():
            gaps &= ~explained_steps(self.time, np.isfinite(self.values))
        before = np.flatnonzero(gaps)
        return list(zip(self.time[before].tolist(), self.time[before + 1].tolist(), strict=True))

    def select(self, channels: str | int | Iterable[str | int]) -> "Recording":
        """The recording with only these channels, in this order.

        Takes names (in any letter case) or numbers from 1, as a list or as one string with commas. In a
        string, a channel named "2" wins over the second channel, which "#2" always means. Status
        channels are numbered after the others, and become channels of 0 and 1.
        """
        if isinstance(channels, str):
            is_one_name = channels in (channel.name for channel in self._selectable)
            wanted: list[str | int] = [channels] if is_one_name else [*channels.split(",")]
        else:
            wanted = list(channels) if isinstance(channels, Iterable) else [channels]
        columns = [self._column(key) for key in wanted]
        if not columns or len(set(columns)) < len(columns):
            raise InputError(f"Choose one or more channels, each once, from: {list_channels(self)}.")
        chosen, analog = tuple(self._selectable[column] for column in columns), len(self.channels)
        if self.status is None or max(columns) < analog:
            return replace(self, values=self.values[:, columns], channels=chosen)
        series = [self.values[:, i] if i < analog else self.status[:, i - analog] for i in columns]
        return replace(self, values=np.column_stack(series).astype(float), channels=chosen)

    @property
    def _selectable(self) -> tuple[Channel, ...]:
        return (*self.channels, *self.status_channels)

    def _named(self, text: str) -> list[int]:
        """An analog channel wins over a status channel of its name, and the exact spelling over another."""
        for first, channels in ((0, self.channels), (len(self.channels), self.status_channels)):
            for spelled in (str, _normalized_name):
                if found := [first + i for i, c in enumerate(channels) if spelled(c.name) == spelled(text)]:
                    return found
            if text.isdecimal():  # a status channel named "2" does not displace the second analog one
                break
        return []

    def _column(self, key: str | int) -> int:
        number = int(key) if isinstance(key, Integral) else 0
        if isinstance(key, str):
            text = key.strip()
            named = self._named(text)
            if len(named) > 1:
                numbers = ", ".join(str(i + 1) for i in named)
                raise InputError(f"Channels {numbers} are all named {text!r}. Choose by number.")
            if named:
                return named[0]
            if re.fullmatch(r"#?[0-9]{1,9}", text):
                number = int(text.lstrip("#"))
        if not 1 <= number <= len(self._selectable):
            raise InputError(f"No channel {key!r}. Give a name or a number from: {list_channels(self)}.")
        return number - 1

    def __repr__(self) -> str:
        return f"<Recording: {len(self.time)} samples at {self.rate:.6g} Hz of {list_channels(self)}>"


def list_channels(recording: Recording) -> str:
    """The channels on one line, for a message: "1 Ua [V], 2 Ub [V]"."""
    entries = [
        f"{number} {channel.name}" + (f" [{channel.unit}]" if channel.unit else "")
        for number, channel in enumerate(recording.channels[:_MOST_CHANNELS_LISTED], 1)
    ]
    unlisted = len(recording.channels) - len(entries)
    return ", ".join(entries) + (f" and {unlisted} more (see `difffilter inspect`)" if unlisted else "")


def _normalized_name(name: str) -> str:
    return " ".join(name.casefold().split())
