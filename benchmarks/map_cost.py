"""What an open map takes from the emulation's accuracy, and how smoothly it draws.

python -m benchmarks.map_cost
"""

import statistics

from benchmarks.live import verdict
from starveri.emulation.telemetry.health import spread
from starveri.emulation.testbed import Testbed
from starveri.report.map.server import MapServer
from starveri.scenario.loading import load_scenario
from tests.report.map.browser import chromium

ROUNDS = 4
# Drags the whole world sideways, so that every frame draws all borders, links and satellites anew.
FRAME_GAPS_MS = """
const [done, gaps] = [arguments[0], []];
let before = null;
const frame = (now) => {
  if (before !== null) gaps.push(now - before);
  before = now;
  mapScreen.view.set(gaps.length / 2, 0, 0);
  if (gaps.length < 200) requestAnimationFrame(frame);
  else done(gaps);
};
requestAnimationFrame(frame);
"""


def errors_ms(net, flow):
    results = net.ping(flow.src, flow.dst, 250, 0.02)
    return [abs(r.rtt_ms - r.expected_rtt_ms) for r in results if r.rtt_ms]


if __name__ == "__main__":
    scenario = load_scenario("starlink-five-shells")
    closed, opened = [], []
    with (
        chromium() as browser,
        MapServer(scenario, 0) as server,
        Testbed(scenario, runtime="namespaces") as net,
        server.showing(net),
    ):
        for _ in range(ROUNDS):
            browser.leave()
            closed.append(errors_ms(net, scenario.flows[0]))
            browser.open(server.url)
            opened.append(errors_ms(net, scenario.flows[0]))
        gaps_ms = spread(browser.driver.execute_async_script(FRAME_GAPS_MS))

    medians_ms = {}
    for name, rounds in {"closed": closed, "open": opened}.items():
        errors = spread([error_ms for each in rounds for error_ms in each])
        medians_ms[name] = [statistics.median(each) for each in rounds]
        print(
            f"page {name}: {sum(map(len, rounds))} replies; error median {errors['median']:.2f} ms"
            f" ({min(medians_ms[name]):.2f} to {max(medians_ms[name]):.2f} by round),"
            f" 99th percentile {errors['p99']:.2f} ms"
        )
    is_unharmed = statistics.median(medians_ms["open"]) <= max(medians_ms["closed"])
    print(f"the open page's median is within the closed one's rounds: {verdict(is_unharmed)}")
    print(
        f"{scenario.satellite_count} satellites, dragged without a GPU: a frame every"
        f" {gaps_ms['median']:.0f} ms, 99th percentile {gaps_ms['p99']:.0f} ms"
    )
