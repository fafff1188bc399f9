"""Nodes' TCP, which must not depend on how the host's is tuned.

Most hosts let a namespace make cubic its default. A kernel that was built with another default
refuses, and a route's `congctl` would override programs' own choices. There, commands on nodes
join a control group whose eBPF programs give cubic to each socket that has chosen nothing.
"""

import os
import secrets
import subprocess
from collections.abc import Callable
from pathlib import Path

from starveri.emulation import processes
from starveri.emulation.host.runtimes import cubic
from starveri.errors import StarVeriError

# A gigabit a second over a geostationary round trip is 75 MB. A full buffer on the way doubles
# that, and the kernel counts its own overhead too. A socket takes only what its window needs.
MAX_BUFFER_BYTES = 256 << 20

_SETTINGS = Path("/proc/sys/net/ipv4")
_DEFAULT = "net.ipv4.tcp_congestion_control"
_JOIN = "sh", "-c", 'echo 0 > "$0" && exec "$@"'
# When our pipe closes, however we end. The group can go only once the nodes' commands have.
_REMOVE = 'cat; for _ in $(seq 1200); do rmdir "$0" || [ ! -d "$0" ] && exit; sleep 0.05; done'


class NodeTcp:
    """Each node needs `sysctls`, and each command on one needs `prefix` before all else."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.sysctls: dict[str, str] = {}
        self.prefix: list[str] = []
        self._remover: subprocess.Popen[bytes] | None = None
        for name in ("tcp_rmem", "tcp_wmem"):
            least, initial, most = _setting(name)
            most = str(max(int(most), MAX_BUFFER_BYTES))
            self.sysctls[f"net.ipv4.{name}"] = f"{least} {initial} {most}"
        (inherited,) = _setting("tcp_congestion_control")
        if inherited == "cubic" or "cubic" in _setting("tcp_allowed_congestion_control"):
            self.sysctls[_DEFAULT] = "cubic"
            return
        try:
            self.prefix = [*_JOIN, str(self._make_group() / "cgroup.procs")]
            self.sysctls[_DEFAULT] = "reno"
        except (OSError, StarVeriError) as error:
            self.close()
            say(
                f"warning: nodes' TCP uses {inherited} by default, not cubic, which this host does"
                f" not allow them ({error}). Have programs ask for cubic, or add it to the host's"
                " net.ipv4.tcp_allowed_congestion_control."
            )

    def close(self) -> None:
        """Call it once the nodes have gone."""
        if self._remover and self._remover.stdin:
            self._remover.stdin.close()
            processes.reap(self._remover)

    def _make_group(self) -> Path:
        if "cubic" not in _setting("tcp_available_congestion_control"):
            raise StarVeriError("the module tcp_cubic is not loaded")
        group = _own_group() / f"starveri-{secrets.token_hex(4)}"
        self._remover = subprocess.Popen(
            ["sh", "-c", _REMOVE, group],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        group.mkdir()
        cubic.attach(group)
        return group


def _setting(name: str) -> list[str]:
    """The host's, which a new namespace inherits. Before Linux 5.7 a container lacks the lists."""
    path = _SETTINGS / name
    return path.read_text().split() if path.exists() else []


def _own_group() -> Path:
    """Ours in version 2 of control groups, so that the limits on us hold for commands too."""
    groups = Path("/proc/self/cgroup").read_text().splitlines()
    own = next((Path(line[3:]) for line in groups if line.startswith("0::")), None)
    for line in Path("/proc/self/mountinfo").read_text().splitlines():
        root, target = line.split()[3:5]
        if own and " - cgroup2 " in line and own.is_relative_to(root):
            folder = Path(target) / own.relative_to(root)
            if os.access(folder, os.W_OK):
                return folder
    raise StarVeriError("no control group of version 2 can be made here")
