"""Engines that cannot run here, by what they are documented to answer, and a real one that lies."""

import os
import subprocess
from pathlib import Path

import docker
import pytest

from starveri import StarVeriError, Testbed
from starveri.emulation.host import preflight
from starveri.emulation.host.runtimes.whereabouts import (
    cgroup_parent,
    security_options,
    why_elsewhere,
)
from tests.emulation.watching import TOY, containers, host_network, without_timers

NATIVE = {
    "OperatingSystem": "Ubuntu 24.04.1 LTS",
    "DockerRootDir": "/var/lib/docker",
    "SecurityOptions": ["name=apparmor", "name=seccomp,profile=builtin", "name=cgroupns"],
}
DESKTOP = NATIVE | {"OperatingSystem": "Docker Desktop"}
ROOTLESS = NATIVE | {"SecurityOptions": ["name=seccomp,profile=builtin", "name=rootless"]}
SNAP = NATIVE | {"DockerRootDir": "/var/snap/docker/common/var-lib-docker"}


@pytest.mark.parametrize(
    ("info", "address", "is_in_container", "why"),
    [
        (NATIVE, "", False, None),
        (NATIVE | {"SecurityOptions": None}, "unix:///run/docker.sock", False, None),
        (NATIVE, "tcp://127.0.0.1:2375", False, None),
        (SNAP, "", False, None),
        (DESKTOP, "", True, None),
        (DESKTOP, "", False, "Docker Desktop"),
        (ROOTLESS, "unix:///run/user/1000/docker.sock", False, "rootless"),
        (ROOTLESS, "", True, "rootless"),
        (NATIVE, "tcp://192.0.2.7:2376", False, "another machine"),
        (NATIVE, "ssh://me@localhost", False, "another machine"),
    ],
)
def test_an_engine_out_of_reach_is_named_with_what_works(info, address, is_in_container, why):
    said = why_elsewhere(info, address, is_in_container)
    assert said is None if why is None else why in said and "--runtime namespaces" in said


def test_only_a_snap_goes_without_no_new_privileges():
    assert (security_options(NATIVE), security_options(SNAP)) == (["no-new-privileges"], [])


@pytest.mark.parametrize(
    ("driver", "version", "parent"),
    [
        ("cgroupfs", "1", "/"),
        ("systemd", "1", None),
        ("systemd", "2", None),
        ("cgroupfs", "2", None),
    ],
)
def test_containers_leave_dockers_cgroup_only_where_they_must(driver, version, parent):
    assert cgroup_parent(NATIVE | {"CgroupDriver": driver, "CgroupVersion": version}) == parent


def goes_first(pid):
    """By the kernel's account: it is real-time, or no cgroup above it has ordinary shares."""
    if os.sched_getscheduler(pid) == os.SCHED_RR:
        return True
    lines = (line.split(":") for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines())
    group = next((Path(path) for _, kinds, path in lines if "cpu" in kinds.split(",")), None)
    levels = [group, *group.parents][:-1] if group else []
    shares = [int(Path(f"/sys/fs/cgroup/cpu{level}/cpu.shares").read_text()) for level in levels]
    return min(shares, default=0) > 100 * 1024


@pytest.mark.live
@pytest.mark.docker
def test_an_agent_in_a_container_goes_before_the_hosts_other_work():
    name = f"first-{os.getpid()}"
    with Testbed(TOY, runtime="docker", datapath="python", name=name):
        ids = containers(f"starveri.network={name}")
        pids = subprocess.check_output(["docker", "inspect", "-f", "{{.State.Pid}}", *ids]).split()
        assert pids and all(goes_first(int(pid)) for pid in pids)
    assert not goes_first(os.getpid())


def test_wsl_is_told_to_update_and_not_to_boot_another_kernel():
    assert "wsl --update" in preflight.modules_fix("6.6.87.2-microsoft-standard-WSL2")
    assert "wsl" not in preflight.modules_fix("6.8.0-45-generic")


def test_a_route_that_counts_down_is_no_change_to_the_host():
    route = "default via fe80::1 dev eth0 proto ra metric 100 expires {}sec pref medium"
    assert without_timers(route.format(1795)) == without_timers(route.format(1712))
    assert without_timers(route.format(5)) != without_timers(route.replace("::1", "::2").format(5))


@pytest.mark.live
@pytest.mark.docker
@pytest.mark.parametrize("whose", ["a stranger's", "nobody's"])
def test_a_process_that_is_not_the_containers_is_left_alone(monkeypatch, whose):
    """The stranger has its own network and files, so that a failure harms nothing."""
    script = "mount -t tmpfs none /etc && echo own > /etc/hosts && echo && exec sleep 300"
    command = ["unshare", "--net", "--mount", "sh", "-c", script]
    inspect = docker.APIClient.inspect_container

    def as_from_a_virtual_machine(api, container):
        found = inspect(api, container)
        found["State"]["Pid"] = stranger.pid if whose == "a stranger's" else 2**22
        return found

    def seen():
        inside = ["nsenter", "-t", str(stranger.pid), "-n", "-m", "sh", "-c"]
        return subprocess.check_output([*inside, "ip address; ip -6 rule; cat /etc/hosts"])

    with subprocess.Popen(command, stdout=subprocess.PIPE) as stranger:
        try:
            stranger.stdout.readline()
            before, name = (seen(), host_network()), f"stranger-{os.getpid()}"
            monkeypatch.setattr(docker.APIClient, "inspect_container", as_from_a_virtual_machine)
            with (
                pytest.raises(StarVeriError, match=r"left alone.*--runtime namespaces"),
                Testbed(TOY, runtime="docker", name=name),
            ):
                pass
            assert (seen(), host_network()) == before
            assert containers(f"starveri.network={name}") == []
        finally:
            stranger.kill()
