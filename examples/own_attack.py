"""An attack of your own: hold each packet back on its first leg for too long. Needs root."""

from starveri import NotApplicableError, Plan, Sabotage, Snapshot, Tap, Testbed


def hold_back(snapshot: Snapshot, plan: Plan) -> Sabotage:
    threshold_ms = plan.segments[0].threshold_ms
    if threshold_ms is None:
        raise NotApplicableError("with no risk satellite there is no limit to pass")
    return Sabotage(taps=(Tap(leg=0, hold_ms=threshold_ms + 10),))


def show(title: str, net: Testbed) -> None:
    results = net.ping("Lisbon", "Mumbai", count=5, interval_s=0.2)
    print(f"{title}:", *(result.verdict for result in results))


def main() -> None:
    with Testbed("demo", runtime="namespaces") as net:
        show("honest", net)
        net.attack(hold_back)
        show("held back", net)


if __name__ == "__main__":
    main()
