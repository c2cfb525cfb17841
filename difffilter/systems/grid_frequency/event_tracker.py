"""The tracker for islands and lone machines, whose frequency steps and whose voltage swings.

The state is the eight of `tracker`, then the voltage's relative growth in a sample.
"""

import math

import torch
from torch import Tensor, nn

from difffilter.filters.plan import Outputs, State
from difffilter.parameters import Positive
from difffilter.systems.grid_frequency import tracker
from difffilter.systems.grid_frequency.phasors import turn, unit_phasor

GROWTH_MEMORY = 20  # cycles; no voltage grows for ever, and across a gap nothing else would stop it
_MOST_SLIP = 0.15  # per unit; more is a jump of the phase, which must not set the frequency loose

# The variance that each mode adds in one cycle, and the switches in one cycle. These only start the tuning.
_PARTS = ("phasor", "level", "phase", "offset", "frequency", "rocof", "growth")
_MODES = {
    "steady": (1e-8, 3e-8, 1e-9, 5e-8, 3e-14, 1e-13, 1e-9),
    "fault": (2e-3, 2e-2, 5e-3, 1e-2, 4e-13, 3e-11, 1e-6),
    "swing": (1e-8, 1e-7, 1e-9, 3e-8, 8e-8, 4e-7, 2e-5),
    "step": (1e-6, 1e-5, 1e-6, 1e-6, 1e-3, 3e-5, 1e-5),
}
# Mixing leaks a mode's variance into the others, so a step has to be improbable until the waveform proves it.
_SWITCHES = [[0, 2e-3, 2e-4, 1e-8], [0.6, 0, 4e-4, 1e-8], [0.4, 3e-3, 0, 1e-6], [1e-3, 1e-3, 1, 0]]
# Above these, a swing without noise is followed faster than the second harmonic beats against the
# fundamental, and that harmonic's resonator is unstable.
_LARGEST = {"swing_frequency": 5e-7, "swing_rocof": 3e-6, "swing_growth": 2.5e-5}
_UNITS = {"phase": "rad^2/cycle", "frequency": "pu^2/cycle", "rocof": "pu^2/cycle^3", "growth": "1/cycle^3"}


def advance(x: Tensor, noise: Tensor, cycles: Tensor) -> Tensor:
    turned = tracker.advance(x[:8], noise, cycles)
    return torch.cat([turned[:4] * (1 + x[8]), turned[4:], x[8:] * (1 - cycles / GROWTH_MEMORY)])


def fundamental_and_offset(x: Tensor, noise: Tensor) -> Tensor:
    return tracker.fundamental_and_offset(x[:8], noise)


class ModeNoise(nn.Module):
    """Q for a step of `cycles`. `level` scales both phasors alike, and `phase` turns them alike.

    The input `noise` is R and the phase's recent slip in a sample. No one variance suits steps of 0.3 and of
    20 Hz, so the step mode adds the square of that slip, times `step_slip`, to the frequency's.
    """

    def __init__(self, mode: str) -> None:
        super().__init__()
        self.variances = nn.ModuleList(
            Positive(
                value,
                bounds=(1e-15, _LARGEST.get(f"{mode}_{part}", 10)),
                name=f"{mode}_{part}",
                unit=_UNITS.get(part, "pu^2/cycle"),
            )
            for part, value in zip(_PARTS, _MODES[mode], strict=True)
        )
        self.slip = Positive(1.0, bounds=(0.7, 3), name="step_slip") if mode == "step" else None

    def forward(self, x: Tensor, noise: Tensor, cycles: Tensor) -> Tensor:
        phasor, level, phase, offset, frequency, rocof, growth = (v() * cycles for v in self.variances)
        angle = math.tau * cycles
        frequency, rocof = frequency * angle**2, rocof * (angle * cycles) ** 2
        if self.slip is not None:
            frequency = frequency + self.slip() * (noise[1] ** 2).minimum((_MOST_SLIP * angle) ** 2)
        zero = x.new_zeros(())
        spread = torch.stack([*[phasor] * 4, zero, rocof, offset, offset, growth * cycles**2])
        x1, x2, x3, x4 = turn(x[:4].reshape(2, 2), unit_phasor(x[4])).flatten()  # where the noise lands
        along = torch.stack([x1, x2, x3, x4, *[zero] * 5])
        across = torch.stack([-x2, x1, -x4, x3, *[zero] * 5])
        # A change of frequency turns the phasors in the same step. A step later, its mode would be ruled out.
        faster = torch.stack([-x2, x1, -x4, x3, x.new_ones(()), *[zero] * 4])
        directions = ((level, along), (phase, across), (frequency, faster))
        return spread.diag() + sum(variance * g.outer(g) for variance, g in directions)


class EventTracker(tracker.Tracker):
    """`Tracker` with a fourth mode, a step of the frequency, and with harmonics that follow the phase.

    Whatever the corrections turn the phasors by, harmonic h turns h times as far, `harmonic_lag` cycles
    later. Otherwise each step or jump would leave the harmonics behind, and they would pass for noise.

    The step mode is quick enough to follow interference as if it were the frequency, with small innovations.
    So that it cannot stay on, the noise r grows by R in each cycle that is spent in it.
    """

    state_size = 9
    orders = (2, 3, 4, 5, 6, 7, 9, 11, 13)

    def __init__(self, rate: float, nominal: float) -> None:
        super().__init__(rate, nominal)
        lag = Positive(0.3, bounds=(0.1, 10), name="harmonic_lag", unit="cycles")
        self.declare("harmonic_lag", lag, ())

    def _design(self, cycles: float) -> tracker.Design:
        return tracker.Design(
            f=advance,
            h=fundamental_and_offset,
            noises={mode: ModeNoise(mode) for mode in _MODES},
            switches=_SWITCHES,
            least_switch=1e-15,
            further_variances=[(1e-3 * cycles) ** 2],
            noise_floor=3e-8,
        )

    def initial_state(self) -> State:
        zeros = self.cycles.new_zeros
        return super().initial_state() | {"expected": zeros(2, 2), "slip": zeros(())}

    def step(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        share = 1 - (-self.cycles / self.harmonic_lag).exp()
        following, outputs = self._corrected(state, y, share * state["slip"][None])
        phasors, angle = outputs["mean"][:4].reshape(2, 2), outputs["mean"][4]
        (a, b), (c, d) = state["expected"].unbind(-1), phasors.unbind(-1)
        slip = state["slip"] + torch.atan2((a * d - b * c).sum(), (a * c + b * d).sum() + 1e-6)
        made_up = share * slip
        turns = tracker.harmonic_turns(self.orders, angle, angle + made_up)
        stepping = outputs["mode_probabilities"][-1]
        return following | {
            "noise": following["noise"] + stepping * (self.cycles * state["noise"] + self.noise_floor),
            "harmonics": turn(following["harmonics"], turns[:, None]),
            "expected": turn(phasors, unit_phasor(angle)),
            "slip": slip - made_up,
        }, outputs
