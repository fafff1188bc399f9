"""Fail a flow's relay, bring it back, and measure TCP each time. Needs root and iperf3."""

from starveri import Testbed

ENDS = "Lisbon", "Mumbai"


def show(title: str, net: Testbed) -> None:
    path = net.plan(*ENDS).path
    received = net.iperf(*ENDS, "--time", "1", "--bitrate", "2M")["end"]["sum_received"]
    print(f"{title}: {received['bits_per_second'] / 1e6:.2f} Mbit/s over", *path)


def main() -> None:
    with Testbed("demo", runtime="namespaces", at_s=20) as net:
        relay = net.plan(*ENDS).relays[0]
        show("at first", net)
        net.fail(relay)
        show(f"without {relay}", net)
        net.recover(relay)
        show("recovered", net)


if __name__ == "__main__":
    main()
