"""Plans as JSON values."""

from typing import Any

from starveri.planning.plan import Plan


def plan_as_json(plan: Plan) -> dict[str, Any]:
    return {
        "src": plan.flow.src.name,
        "dst": plan.flow.dst.name,
        "status": plan.status,
        "reason": plan.reason,
        "path": list(plan.path),
        "relays": list(plan.relays),
        "delay_ms": plan.delay_ms,
        "shortest_delay_ms": plan.shortest_delay_ms,
        "concessions": plan.concessions.as_json(),
        "outages_s": list(plan.outages_s),
        "segments": [
            {"path": list(s.path), "delay_ms": s.delay_ms, "threshold_ms": s.threshold_ms}
            for s in plan.segments
        ],
        **{
            key: link and {"delay_ms": link.delay_ms, "threshold_ms": link.threshold_ms}
            for key, link in (("src_link", plan.src_link), ("dst_link", plan.dst_link))
        },
    }
