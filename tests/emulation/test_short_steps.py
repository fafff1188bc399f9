import time

import pytest

from starveri import StarVeriError, Testbed
from tests.emulation.watching import TOY

pytestmark = pytest.mark.live


def with_step(step_s, folder):
    (folder / "short.toml").write_text(f"step_s = {step_s}\n{TOY.read_text()}")
    return folder / "short.toml"


def test_a_step_that_no_host_can_keep_ends_the_run(starveri, run_folder, tmp_path):
    many = "".join(f'[[flows]]\nsrc = "Lisbon"\ndst = "{lat},140"\n' for lat in range(-40, -20))
    with (path := with_step(0.001, tmp_path)).open("a") as file:
        file.write(many)
    done = starveri("run", path, "--runtime", "namespaces")
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "cannot keep a step of 0.001 s" in done.stderr and "Raise step_s" in done.stderr


def test_a_host_that_becomes_too_slow_in_mid_run_says_so_and_stops(tmp_path):
    with (
        pytest.raises(StarVeriError, match=r"cannot keep a step of 0\.2 s"),
        Testbed(with_step(0.2, tmp_path), runtime="namespaces") as net,
    ):
        net.step_listeners.append(lambda _: time.sleep(2.5))
        net.ping("Lisbon", "Sydney", 100, 1)
