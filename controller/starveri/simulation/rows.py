"""A simulation's rows: one for each flow and step. Lists are separated by spaces."""

from collections.abc import Iterable, Sequence

from starveri.adversary.search import Walk
from starveri.constellation.snapshot import Snapshot
from starveri.planning.plan import Plan
from starveri.scenario.model import Scenario

HEADER = (
    "time_s,flow,src,dst,status,path,relays,delay_ms,shortest_delay_ms,inflation_percent,"
    "segment_delays_ms,segment_thresholds_ms,missed_detour_extra_ms,risk_satellites\n"
)


def header(scenario: Scenario) -> str:
    """Relay stations add a last column, which names those on the path."""
    return f"{HEADER.strip()},path_stations\n" if scenario.relay_stations else HEADER


class RowFormat:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._flow_cells = [
            f"{index},{text_cell(flow.src.name)},{text_cell(flow.dst.name)}"
            for index, flow in enumerate(scenario.flows)
        ]

    def rows(self, snapshot: Snapshot, plans: Sequence[Plan], missed: Sequence[Walk | None]) -> str:
        time_s, at_risk = f"{snapshot.time_s:.15g}", _ids(snapshot.risk_satellites)
        return "".join(
            f"{time_s},{flow},{plan.status if plan.ok else text_cell(plan.status)},"
            f"{_ids(plan.path)},{_ids(plan.relays)},{_number(plan.delay_ms)},"
            f"{_number(plan.shortest_delay_ms)},{_number(plan.inflation_percent)},"
            f"{_numbers([segment.delay_ms for segment in plan.segments])},"
            f"{_numbers([segment.threshold_ms for segment in plan.segments])},"
            f"{_number(detour.extra_ms if detour else None)},{at_risk}{self._stations(plan)}\n"
            for flow, plan, detour in zip(self._flow_cells, plans, missed, strict=True)
        )

    def _stations(self, plan: Plan) -> str:
        scenario = self._scenario
        if not scenario.relay_stations:
            return ""
        stations = [router for router in plan.path if router >= scenario.satellite_count]
        return "," + text_cell("; ".join(map(scenario.router_name, stations)))


def text_cell(text: str) -> str:
    """Quoted, and with an apostrophe before what a spreadsheet would run as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"'


def _ids(satellites: Iterable[int]) -> str:
    return " ".join(map(str, satellites))


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.4f}"


def _numbers(values: Iterable[float | None]) -> str:
    # Risk is in reach of all of a plan's segments or of none, so no gap can shift the list.
    return " ".join([f"{value:.4f}" for value in values if value is not None])
