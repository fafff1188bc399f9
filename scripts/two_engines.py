"""Two Docker engines in one Swarm on this machine, as if they were two servers.

    sudo .venv/bin/python -m scripts.two_engines starveri run demo --runtime swarm

Each has its own network and clock, and the image starveri:latest, which `scripts/demo` builds. The
command runs on the first, which is the manager. The host's own network is not changed.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

IMAGE = "starveri:latest"
CLOCKS_APART_S = 1000


class Engine:
    def __init__(self, number, folder, parts):
        self.address, self.folder = f"192.0.2.{number + 1}", folder / str(number)
        self.url = f"unix://{self.folder}/docker.sock"
        self._parts, self._cgroup = parts, f"{folder.name}-{number}"
        self.folder.mkdir()
        # All that the engine starts lives in these namespaces, and ends when our pipe closes.
        spaces = "--net", "--uts", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"
        clock = "--time", f"--monotonic={number * CLOCKS_APART_S}"
        script = (
            f"mount --make-rshared /; mount -t tmpfs run /run; hostname host-{number}; echo; cat"
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "start_new_session": True}
        parts.callback(self._remove_cgroups)
        keeper = parts.enter_context(
            subprocess.Popen(["unshare", *spaces, *clock, "sh", "-ec", script], **pipes)
        )
        keeper.stdout.readline()
        self.pid = keeper.pid
        self.network_path = f"/proc/{self.pid}/ns/net"

    def run(self, *command):
        """In its network."""
        return subprocess.check_output(
            ["nsenter", f"--net={self.network_path}", *command], text=True
        )

    def docker(self, *arguments, **options):
        return subprocess.check_output(["docker", "-H", self.url, *arguments], text=True, **options)

    def start(self, storage_driver):
        own, socket = self.folder, self.folder / "containerd.sock"
        (own / "containerd.toml").write_text(
            'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri"]\n'
        )
        (own / "daemon.json").write_text("{}")
        self._spawn(
            "containerd",
            f"-c={own}/containerd.toml",
            f"--root={own}/c",
            f"--state={own}/s",
            f"-a={socket}",
        )
        self._await(socket.exists)
        self._spawn(
            "dockerd",
            *(f"--containerd={socket}", f"--data-root={own}/data", f"--exec-root={own}/x"),
            *(f"-H={self.url}", f"-p={own}/pid", f"--config-file={own}/daemon.json"),
            *(f"--cgroup-parent={self._cgroup}", "--exec-opt=native.cgroupdriver=cgroupfs"),
            *(f"--storage-driver={storage_driver}", "--bridge=none", "--iptables=false"),
        )
        info = ["docker", "-H", self.url, "info"]
        self._await(lambda: not subprocess.run(info, capture_output=True).returncode)

    def load(self, image):
        with subprocess.Popen(["docker", "save", image], stdout=subprocess.PIPE) as saving:
            self.docker("load", "--quiet", stdin=saving.stdout)

    def _spawn(self, *command):
        spaces = [f"--{name}=/proc/{self.pid}/ns/{file}" for name, file in _SPACES.items()]
        with (self.folder / "log").open("a") as log:
            process = subprocess.Popen(
                ["nsenter", *spaces, *command], stdout=log, stderr=log, start_new_session=True
            )
        self._parts.callback(process.poll)

    def _await(self, is_ready):
        deadline_s = time.monotonic() + 120
        while not is_ready():
            if time.monotonic() > deadline_s:
                raise SystemExit(
                    f"an engine did not start:\n{(self.folder / 'log').read_text()[-2000:]}"
                )
            time.sleep(0.2)

    def _remove_cgroups(self):
        root = Path("/sys/fs/cgroup")
        for group in [*root.glob(self._cgroup), *root.glob(f"*/{self._cgroup}")]:
            for folder, _, _ in os.walk(group, topdown=False):
                with suppress(OSError):
                    Path(folder).rmdir()


_SPACES = {
    "net": "net",
    "uts": "uts",
    "mount": "mnt",
    "pid": "pid_for_children",
    "time": "time_for_children",
}


@contextmanager
def two_engines(image=IMAGE):
    """The manager, and the other. Their link is called `wire` at both ends."""
    driver = subprocess.check_output(["docker", "info", "--format={{.Driver}}"], text=True).strip()
    with ExitStack() as parts:
        folder = Path(tempfile.mkdtemp(prefix="starveri-", dir="/var/tmp"))
        parts.callback(shutil.rmtree, folder)
        engines = first, second = [Engine(number, folder, parts) for number in range(2)]
        first.run(
            "ip", "link", "add", "wire", "type", "veth", "peer", "wire", "netns", str(second.pid)
        )
        for engine in engines:
            engine.run("ip", "address", "add", f"{engine.address}/24", "dev", "wire")
            for interface in ("lo", "wire"):
                engine.run("ip", "link", "set", interface, "up")
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda engine: (engine.start(driver), engine.load(image)), engines))
        first.docker("swarm", "init", f"--advertise-addr={first.address}")
        token = first.docker("swarm", "join-token", "--quiet", "worker").strip()
        second.docker("swarm", "join", f"--token={token}", first.address)
        first._await(
            lambda: first.docker("node", "ls", "--format={{.Status}}").split() == ["Ready"] * 2
        )
        yield first, second


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    with two_engines() as (manager, _):
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        environment = os.environ | {"DOCKER_HOST": manager.url, "PATH": path}
        line = ["nsenter", f"--net={manager.network_path}", *sys.argv[1:]]
        sys.exit(subprocess.run(line, env=environment).returncode)
