"""The network's time, and the steps that it is cut into."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from starveri.scenario.model import MAX_FLIGHT_S, Scenario

MAX_FLIGHT_US = round(MAX_FLIGHT_S * 1e6)
# Stamps wrap five seconds into every run, not after 72 minutes, so that no bug there can hide.
_START_US = 2**32 - 5_000_000


@dataclass
class Clock:
    """Step 0 begins when the clock is started, at `at_s` of the scenario."""

    scenario: Scenario
    at_s: float
    loops: bool
    host_us: Callable[[], int]
    offset_us: int = 0  # from the host's clock

    def start(self) -> None:
        self.offset_us = _START_US - self.host_us()

    @property
    def step_us(self) -> int:
        return round(self.scenario.step_s * 1e6)

    def now_us(self) -> int:
        return self.host_us() + self.offset_us

    @property
    def scenario_zero_us(self) -> int:
        """The host's time at which the scenario's was 0."""
        return _START_US - self.offset_us - round(self.at_s * 1e6)

    def since_zero_us(self, step: int) -> int:
        """When a step begins, from `scenario_zero_us`. It keeps rising when the scenario loops."""
        return round(self.at_s * 1e6) + step * self.step_us

    def step_at(self, time_us: int) -> int:
        return max((time_us - _START_US) // self.step_us, 0)

    def start_us(self, step: int) -> int:
        return _START_US + step * self.step_us

    def scenario_time_s(self, time_us: int) -> float:
        elapsed_us = time_us - _START_US
        if self.loops:
            elapsed_us %= self._steps_per_lap * self.step_us
        return self.at_s + elapsed_us / 1e6

    def is_about_to_loop(self, step: int) -> bool:
        """Whether a packet sent in this step could still fly when the satellites jump back."""
        steps_left = self._steps_per_lap - 1 - step % self._steps_per_lap
        return self.loops and steps_left * self.step_us < MAX_FLIGHT_US

    @property
    def _steps_per_lap(self) -> int:
        return max(math.ceil(self.scenario.duration_s / self.scenario.step_s), 1)
