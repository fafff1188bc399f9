"""The offset from a worker's clock to the controller's, with a bound on its error."""

import math

_DRIFT = 200e-6  # twice what quartz is sold with; a clock that drifts more shows as a step
# Packets that wait on a host see each correction as a change of their time, so those are small.
_MOST_SLEW_US = 50
MEASURE_PERIOD_S = 0.2
SLEW_ERROR_US = 100  # what corrections add up to while a packet crosses a leg


class Offset:
    """The worker read its clock between our question and its answer, whatever the way's delays."""

    def __init__(self) -> None:
        self.applied_us = 0
        self._least_us, self._most_us, self._at_us = -math.inf, math.inf, 0

    def note(self, asked_us: int, its_us: int, answered_us: int) -> None:
        least_us, most_us = self._interval(answered_us)
        own_least_us, own_most_us = asked_us - its_us, answered_us - its_us
        if own_least_us > most_us or own_most_us < least_us:  # it has stepped
            least_us, most_us = -math.inf, math.inf
        self._least_us, self._most_us = max(least_us, own_least_us), min(most_us, own_most_us)
        self._at_us = answered_us

    def slew(self) -> bool:
        """Move the applied offset a little. Returns False if that is not worth it."""
        wanted_us = self._middle_us - self.applied_us
        if abs(wanted_us) < _MOST_SLEW_US:
            return False
        self.applied_us += int(math.copysign(_MOST_SLEW_US, wanted_us))
        return True

    def jump(self) -> None:
        """Only while no packet is on the host."""
        self.applied_us = self._middle_us

    def error_us(self, now_us: int) -> float:
        least_us, most_us = self._interval(now_us)
        return max(most_us - self.applied_us, self.applied_us - least_us) + SLEW_ERROR_US

    @property
    def _middle_us(self) -> int:
        return round((self._least_us + self._most_us) / 2)

    def _interval(self, now_us: int) -> tuple[float, float]:
        drift_us = _DRIFT * (now_us - self._at_us)
        return self._least_us - drift_us, self._most_us + drift_us
