"""StarryNet's own configuration, whose every link has a rate and loses one packet in a hundred."""

import pytest

from starveri import Testbed

pytestmark = pytest.mark.live
SRC, DST = "Dubai", "Karachi"  # its 25 satellites cover few cities; these, for two minutes


def test_it_carries_tcp_between_two_cities_with_ebpf(starveri, shared_data, tmp_path):
    path = tmp_path / "imported.toml"
    config = shared_data / "starrynet/main.config.json"
    assert starveri("import", config, "-o", path).returncode == 0
    path.write_text(f'{path.read_text()}\n[[flows]]\nsrc = "{SRC}"\ndst = "{DST}"\n')
    with Testbed(path, runtime="namespaces", links="ebpf") as net:
        # The receiver's count decides when it ends, so all of it has arrived by then.
        end = net.iperf(SRC, DST, "--reverse", "--bytes", "300K")["end"]
        flow = net.status()["flows"][0]
    assert end["sum_received"]["bytes"] >= 300 * 1024
    assert end["sum_sent"]["retransmits"] > 0
    assert flow["back"]["accepted"] > 200 and "detour" not in flow["back"]["rejected"]
