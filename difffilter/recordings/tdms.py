"""National Instruments' TDMS files, through npTDMS."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from difffilter.recordings.arrays import read_named_series
from difffilter.recordings.extras import damage_explained, library
from difffilter.recordings.limits import check_size
from difffilter.recordings.options import Options, chosen_part, positive
from difffilter.recordings.recording import Recording
from difffilter.recordings.timing import rate_of_step
from difffilter.recordings.traces import Trace, recording_from_traces


def read_tdms(content: bytes, options: Options, notes: list[str]) -> Recording:
    nptdms = library("nptdms", "npTDMS", "TDMS")
    with damage_explained("TDMS"), _warnings_noted(notes), nptdms.TdmsFile.open(io.BytesIO(content)) as file:
        groups = {group.name: [c for c in group.channels() if len(c) > 1] for group in file.groups()}
        filled = [name for name, channels in groups.items() if any(c.dtype.kind in "fiub" for c in channels)]
        name = chosen_part("group", list(groups), filled, options.sheet)
        channels = groups[name]
        check_size(max(map(len, channels), default=0), len(channels))
        series = [(channel.name, np.asarray(channel[:])) for channel in channels]
        units = [str(channel.properties.get("unit_string", "")) for channel in channels]
        clocks = _clocks([channel.properties for channel in channels])
    if clocks is None or any(values.dtype.kind not in "fiub" for _, values in series):
        recording = read_named_series(series, "TDMS", options, notes, units)
    else:
        traces = [
            Trace(own, unit, start + step * np.arange(len(values)), values.astype(float))
            for (own, values), unit, (start, step) in zip(series, units, clocks, strict=True)
        ]
        rate = rate_of_step(min(step for _, step in clocks))
        recording = recording_from_traces(traces, rate, options, lambda row: f"sample {row + 1}", "", notes)
    return replace(recording, details={"Format": "TDMS", "Group": name})


def _clocks(properties: list[dict[str, Any]]) -> list[tuple[float, float]] | None:
    """Each waveform's start and step in seconds. None unless all channels are waveforms that were timed."""
    steps = [positive(float(own.get("wf_increment", 0))) for own in properties]
    # LabVIEW gives a plain array a step of 1 and a start at the beginning of its calendar.
    begun = [own.get("wf_start_time") for own in properties]
    dated = all(isinstance(moment, np.datetime64) and moment > np.datetime64("1905") for moment in begun)
    if not steps or None in steps or (set(steps) == {1.0} and not dated):
        return None
    starts = np.array([float(own.get("wf_start_offset", 0)) for own in properties])
    if dated:
        moments = np.array(begun)
        starts += (moments - moments.min()) / np.timedelta64(1, "s")
    return [(start, step or 0) for start, step in zip(starts.tolist(), steps, strict=True)]


@contextmanager
def _warnings_noted(notes: list[str]) -> Iterator[None]:
    """npTDMS prints its warnings, such as that of a file cut short, through a handler of its own."""

    def note(record: logging.LogRecord) -> bool:
        notes.append(f"{record.getMessage().rstrip('.')}.")
        return False

    loggers = [logging.getLogger(name) for name in logging.root.manager.loggerDict if "nptdms." in name]
    for logger in loggers:
        logger.addFilter(note)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(note)
