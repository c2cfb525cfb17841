"""Live use: a filter that takes one sample at a time.

The step to a sample is known only once that sample has come. So the stream keeps two rows of states and
inputs, which take turns, and when it learns the real step it takes the previous sample in again.
"""

import contextlib
import datetime
import math
import numbers
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from difffilter._checks import as_tensor
from difffilter.engine.live import Stepper
from difffilter.errors import CompileError, DifffilterWarning, InputError
from difffilter.filters.continuing import (
    LAST_SAMPLE,
    LAST_STATES,
    LAST_TIME,
    POSITION,
    is_unchanged,
    last_time,
    state_before,
)
from difffilter.filters.fixed import FixedFilter
from difffilter.filters.plan import State, Step
from difffilter.filters.result import MEANINGS, REMEDIES, Status

_FLOAT64 = np.dtype(np.float64)


class _Saved(NamedTuple):
    """A state that waits for the next sample. `before` and `sample` are those of the step that led to it."""

    state: np.ndarray | None  # None: the filter's start
    before: np.ndarray | None = None
    sample: np.ndarray | None = None


class Stream:
    """What `Filter.stream` returns. Call it with each sample in turn.

    Each series named in `keep` is an attribute that holds the latest sample's value.
    """

    _turn: int
    _is_timed: bool

    def __init__(
        self, flt: Any, step: Step, state: State | None, backend: str, measurements: Any, inputs: Any
    ) -> None:
        self._sizes = {  # None: any
            "y": _size("measurements", measurements, flt.measurement_size),
            "u": _size("inputs", inputs, flt.input_size),
        }
        fixed = self._fixed = FixedFilter(flt, step, backend)
        self._varying, self._is_tensor = fixed.varying, False
        self._stepper: Stepper | None = None
        self._built_for: tuple = ()
        self.state = state
        m, p = self._sizes.values()
        if m is not None:
            # A model that needs u, or real numbers, waits for the first sample. A true fault shows then.
            needs_u = (InputError, TypeError, AttributeError) if p is None else ()
            y, u = np.zeros(m), np.zeros(p) if p else None
            with self._trying(y, u), contextlib.suppress(IndexError, torch.linalg.LinAlgError, *needs_u):
                self._build(fixed.first_state(None, torch.float64), y, u, fixed.dtype or torch.float64)

    def __call__(self, y: Any, u: Any = None, *, dt: Any = None, time: Any = None) -> Any:
        """Take in y, (m,), in which NaN is a missing channel, and return this sample's mean, (n,).

        The mean is a tensor if y is one, and else a NumPy array. u, (p,), drives the step to the next sample.
        For a filter that has `dt`, give the seconds since the previous sample as `dt`, or a timestamp as
        `time`. A sample that is refused changes nothing.
        """
        # Each line here is a few per cent of the call's time, so whatever is rare is left to other methods.
        is_tensor = False
        if type(y) is not np.ndarray or y.dtype is not _FLOAT64:
            is_tensor, y = isinstance(y, Tensor), _as_array(y, "y")
        if u is not None and (type(u) is not np.ndarray or u.dtype is not _FLOAT64):
            u = _as_array(u, "u")
        if u is not None and any(map(math.isnan, u.ravel().tolist())):
            raise InputError("u holds NaN; only y may have missing channels. Give the last known input.")
        if y.shape != self._y_shape or (None if u is None else u.shape) != self._u_shape:
            y, u = self._make_ready(y, u)
        if self._varying is not None:
            self._load_varying(self._turn, self._position)
        if dt is not None or time is not None or self._is_timed:
            self._follow_clock(dt, time)
        turn = self._turn
        y_row, u_row, step, following = self._turns[turn]
        y_row[...] = y
        if u is not None:
            u_row[...] = u
        step()
        self._turn, self._has_previous, self._has_outputs, self._is_tensor = 1 - turn, True, True, is_tensor
        self._position += 1
        if following[-1] != self._status:
            self._report(following[-1])
        return torch.from_numpy(self._mean.copy()) if is_tensor else self._mean.copy()

    @property
    def status(self) -> Status:
        """After the latest sample. A failure also gives one warning, at the sample that has it."""
        return Status(int(self._status))

    @property
    def state(self) -> State | None:
        """A copy of all that the filter remembers, as in a result's `state`. Assign one to go on from it.

        None stands for the filter's start. It is read only before the first sample, if x0 is a function.
        """
        fixed, (now, before, sample) = self._fixed, self._saved or self._save()
        if now is None:
            return (
                None if fixed.starts_from_a_sample else fixed.first_state(None, fixed.dtype or torch.float64)
            )
        state = fixed.as_state(now)
        if self._varying is not None:
            state[POSITION] = torch.tensor(self._position, device="cpu")
        if before is not None:
            state[LAST_STATES] = torch.from_numpy(np.concatenate([before[:-1], now[:-1]]))
            state[LAST_SAMPLE] = torch.tensor(sample, device="cpu")
            time = math.nan if self._time is None else self._time
            state[LAST_TIME] = torch.tensor([time, 0], dtype=torch.float64, device="cpu")
        return state

    @state.setter
    def state(self, state: State | None) -> None:
        saved, time = _Saved(None if state is None else self._fixed.as_vector(state)), math.nan
        # One that has been changed since its last step is taken as it stands.
        if state is not None and LAST_STATES in state and self._fixed.is_clocked and is_unchanged(state):
            before = self._fixed.as_vector(state_before(state))
            saved = saved._replace(before=before, sample=_as_array(state[LAST_SAMPLE], "state").flatten())
            time = float(last_time(state).sum()) if LAST_TIME in state else math.nan
        self._saved: _Saved | None = saved
        self._position = int(state[POSITION]) if state and POSITION in state else 0
        self._status = 0.0 if saved.state is None else float(saved.state[-1])
        self._time: float | None = time if math.isfinite(time) else None
        self._y_shape: tuple | None = None  # so that the next call makes ready
        self._u_shape: tuple | None = None
        self._has_outputs = False

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A stream cannot be copied or pickled. Save its .state, and give that to a new stream."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if not self._has_outputs:
            raise AttributeError(
                f"This stream has no {name!r} before it has taken a sample from its present state."
            )
        if name not in self._series:
            raise AttributeError(f"This stream has no {name!r}. Ask for a series with keep=[{name!r}].")
        value = self._series[name].copy()
        return torch.from_numpy(value) if self._is_tensor else value

    def _save(self) -> _Saved:
        assert self._stepper is not None
        states, (y, u, _, _) = self._stepper.states, self._turns[1 - self._turn]
        if not (self._has_previous and self._fixed.is_clocked):
            return _Saved(states[self._turn])
        return _Saved(states[self._turn], states[1 - self._turn], np.concatenate([y, u]))

    def _make_ready(self, y: np.ndarray, u: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """The sample as vectors, checked. At a start, this also compiles and puts the state in place."""
        fixed, saved = self._fixed, self._saved
        y = _as_vector(y, "y", self._sizes["y"])
        if u is None and self._sizes["u"]:
            raise InputError(f"This filter needs inputs: pass u of shape ({self._sizes['u']},).")
        if u is not None and self._sizes["u"] == 0:
            raise InputError(
                "u was given, but this filter takes no input, or had none with the first sample."
            )
        u = None if u is None else _as_vector(u, "u", self._sizes["u"])
        if saved is None:
            return y, u

        dtypes = [
            fixed.dtype,
            *(torch.float64 if a.dtype == _FLOAT64 else None for a in (y, u) if a is not None),
        ]
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        sizes = {"y": len(y), "u": 0 if u is None else len(u)}
        if saved.sample is not None and len(saved.sample) != sum(sizes.values()):
            raise InputError("state comes from samples with other channels; expected the same in y and u.")
        now = saved.state
        with self._trying(y, u):
            if now is None:
                now = fixed.as_vector(fixed.first_state(fixed.sample(y, u, dtype), dtype))
            stepper = self._build(fixed.as_state(now), y, u, dtype)
        stepper.states[0], stepper.inputs[:, self._clock] = now, np.nan
        if saved.sample is not None:
            stepper.states[1], stepper.inputs[1, : len(saved.sample)] = saved.before, saved.sample
            if self._varying is not None:
                self._load_varying(1, self._position - 1)
        self._turn, self._has_previous, self._is_fresh = 0, saved.sample is not None, saved.state is None
        self._is_timed = self._has_previous  # its last step may have had another dt than the filter's
        self._saved, self._sizes = None, dict(sizes)
        self._y_shape, self._u_shape = y.shape, None if u is None else u.shape
        return y, u

    @contextlib.contextmanager
    def _trying(self, y: np.ndarray, u: np.ndarray | None) -> Iterator[None]:
        """Where the filter does not know a length, only its model's failure shows that it is wrong."""
        flt = self._fixed.filter
        given = {"y": (y, flt.measurement_size), "u": (u, flt.input_size)}
        unchecked = [
            f"a {name} of length {len(row)}"
            for name, (row, size) in given.items()
            if row is not None and size is None
        ]
        try:
            yield
        except (InputError, CompileError, NotImplementedError, torch.linalg.LinAlgError):
            raise
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            if not unchecked:
                raise
            raise InputError(
                f"The model failed on {' and '.join(unchecked)} ({type(error).__name__}: {error}). Give as "
                "many channels as its functions read. If you did, the fault is in one of them."
            ) from error

    def _build(self, state: State, y: np.ndarray, u: np.ndarray | None, dtype: torch.dtype) -> Stepper:
        m, p = len(y), 0 if u is None else len(u)
        if self._stepper is not None and self._built_for == (m, p, dtype):
            return self._stepper
        stepper = self._fixed.stepper(state, self._fixed.sample(y, u, dtype))
        self._stepper, self._built_for = stepper, (m, p, dtype)
        self._clock = slice(m + p, m + p + self._fixed.is_clocked)
        self._time_steps: list[Any] = [memoryview(row[self._clock]) for row in stepper.inputs]
        self._turns = [
            (row[:m], row[m : m + p], step, memoryview(following))
            for row, step, following in zip(stepper.inputs, stepper.steps, stepper.states[::-1], strict=True)
        ]
        self._series = dict(zip(self._fixed.series, stepper.outputs, strict=True))
        self._mean = self._series["mean"]
        return stepper

    def _load_varying(self, turn: int, position: int) -> None:
        assert self._stepper is not None and self._varying is not None
        if position >= len(self._varying):
            raise InputError(
                f"A PerStep of this filter has {len(self._varying)} entries, and they are used up. Pass what "
                "changes with time as an input u."
            )
        self._stepper.inputs[turn, self._clock.stop :] = self._varying[position]

    def _follow_clock(self, dt: Any, time: Any) -> None:
        """Take the previous sample in again with the real step, which is also the guess for the next one."""
        if not self._fixed.is_clocked:
            raise InputError(
                "The filter, or a part of it, has no dt, so it cannot follow real time. Give it dt= and a "
                "model that takes dt."
            )
        step = math.nan  # the filter's own
        if time is not None:
            if dt is not None:
                raise InputError("Give dt or time, not both.")
            time = time if type(time) is float and -math.inf < time < math.inf else _seconds(time, "time")
            if self._time is not None:
                step = time - self._time
        elif dt is not None:
            step = dt if type(dt) is float and dt < math.inf else _seconds(dt, "dt")
            time = None if self._time is None else self._time + step
        if step < 0:
            raise InputError(f"Time runs backwards: this sample is {-step:.6g} s before the previous one.")
        if time is not None and self._time is None and (self._has_previous or not self._is_fresh):
            warnings.warn(
                "The previous sample has no timestamp, so the step to this one is the filter's own dt. Give "
                "time= with every sample, or dt=.",
                DifffilterWarning,
                stacklevel=3,
            )
        turn = self._turn
        if self._has_previous:
            self._time_steps[1 - turn][0] = step
            self._turns[1 - turn][2]()
        elif self._is_fresh:
            step = math.nan
        elif dt is not None:
            warnings.warn(
                "This state is already the prediction for the next sample, so this one dt has no effect. A "
                "state follows dt if it comes unchanged from a stream, or from a call with time=.",
                DifffilterWarning,
                stacklevel=3,
            )
        self._time_steps[0][0] = self._time_steps[1][0] = step
        self._time, self._is_timed = time, time is not None or dt is not None

    def _report(self, status: float) -> None:
        self._status = status
        if status:
            warnings.warn(
                f"The stream {MEANINGS[self.status]} at sample {self._position - 1}, counted from 0 "
                f"since its state was set. "
                f"{REMEDIES[self.status]} To go on, assign an earlier .state, or None to start afresh.",
                DifffilterWarning,
                stacklevel=3,
            )


def _size(option: str, given: Any, own: int | None) -> int | None:
    if given is not None and (
        not isinstance(given, numbers.Integral) or given < 0 or own not in (None, given)
    ):
        raise InputError(f"{option} is {given!r}; expected {'a count' if own is None else own}, or None.")
    return own if given is None else int(given)


def _as_array(value: Any, name: str) -> np.ndarray:
    """In float32 or float64."""
    if type(value) is Tensor:
        try:
            array = value.numpy()
        except (RuntimeError, TypeError):  # it has a gradient, another device or a dtype that NumPy lacks
            array = (
                value.detach().to("cpu", torch.promote_types(value.dtype, torch.float32)).numpy(force=True)
            )
    elif isinstance(value, float):
        array = np.array([value])
    elif type(value) in (list, tuple) and all(type(entry) is float for entry in value):
        array = np.array(value)
    else:
        array = value
    if type(array) is np.ndarray and array.dtype.char in "df" and array.dtype.isnative:
        return array
    tensor = as_tensor(array, name)
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32)).numpy(force=True)


def _as_vector(array: np.ndarray, name: str, size: int | None) -> np.ndarray:
    """A number is one channel, and a row or a column of the right length is that vector."""
    if array.ndim <= 1 if size is None else array.size == size and array.squeeze().ndim <= 1:
        return array.reshape(-1)
    raise InputError(
        f"{name} has shape {array.shape}; expected one sample, of shape ({size or 'channels'},)."
    )


def _seconds(value: Any, name: str) -> float:
    if isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        raise InputError(
            f"{name} is {value!r}; expected a number of seconds. For dates, give "
            '(t - start).total_seconds(), or in NumPy (t - start) / np.timedelta64(1, "s").'
        )
    array = _as_array(value, name)
    if array.size != 1 or not math.isfinite(array.item()):
        raise InputError(f"{name} is {value!r}; expected one finite number of seconds.")
    return array.item()
