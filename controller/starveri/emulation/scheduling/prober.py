"""Has segments and ground links probed, and keeps what the probes found."""

from collections.abc import Iterable

from starveri.emulation.scheduling.nodes import Path
from starveri.emulation.scheduling.outbox import Outbox
from starveri.emulation.scheduling.session import LiveLeg
from starveri_agent.messages import SendProbe


def _undirected(nodes: Path) -> Path:
    """A probe goes there and back, so one serves both directions."""
    return min(nodes, nodes[::-1])


class Prober:
    def __init__(self, outbox: Outbox, period_s: float) -> None:
        self.sent = self.answered = 0
        self._outbox = outbox
        self._period_us = round(period_s * 1e6)
        self._sent_at_us: dict[Path, int] = {}
        self._delays_ms: dict[Path, float] = {}
        self._unanswered: set[Path] = set()

    def probe(self, legs: Iterable[LiveLeg], now_us: int) -> None:
        """Probe those of the legs in use that are due, and forget all others."""
        wanted = {_undirected(leg.nodes) for leg in legs if len(leg.nodes) > 1}
        for nodes in self._sent_at_us.keys() - wanted:
            del self._sent_at_us[nodes]
            self._delays_ms.pop(nodes, None)
            self._unanswered.discard(nodes)
        for nodes in wanted:
            # Steps start a little late, and a probe should not slip to the next one for that.
            if now_us - self._sent_at_us.get(nodes, -self._period_us) >= 0.95 * self._period_us:
                self._sent_at_us[nodes] = now_us
                self._unanswered.add(nodes)
                self._outbox.put(SendProbe(nodes[0], nodes))
                self.sent += 1

    def make_due(self, legs: Iterable[LiveLeg]) -> None:
        """Make the next call probe these whether or not they are due."""
        for leg in legs:
            if _undirected(leg.nodes) in self._sent_at_us:
                self._sent_at_us[_undirected(leg.nodes)] = -self._period_us

    def record(self, nodes: Path, delay_us: int) -> None:
        if nodes in self._sent_at_us:
            self._delays_ms[nodes] = delay_us / 1000
            self._unanswered.discard(nodes)
            self.answered += 1

    @property
    def is_waiting(self) -> bool:
        return bool(self._unanswered)

    def delay_ms(self, leg: LiveLeg) -> float | None:
        """The leg's probed delay, once a probe has come back."""
        return self._delays_ms.get(_undirected(leg.nodes)) if len(leg.nodes) > 1 else 0.0

    def is_congested(self, leg: LiveLeg) -> bool:
        """Whether the planned path itself may take longer than a detour would."""
        probed_ms = self.delay_ms(leg)
        if probed_ms is None or leg.threshold_ms is None:
            return False
        # A probe halves its round trip, but all unusual waiting may be in one direction.
        return 2 * (probed_ms - leg.delay_ms) - leg.mean_wait_ms > leg.threshold_ms
