"""What this host has and lacks, found out before anything is started."""

import importlib.util
import os
import platform
import shutil
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple, get_args, get_type_hints

from starveri.emulation.host.backends import Backends, DatapathName, LinksName, RuntimeName
from starveri.errors import InputError, StarVeriError
from starveri.scenario.model import Scenario
from starveri_agent.protocol.addresses import MAX_NODE

# Beyond this many nodes, containers take minutes and gigabytes, so they have to be asked for.
MOST_NODES_IN_DOCKER_UNASKED = 200

_MB_PER_NODE = {"docker": 35.0, "namespaces": 0.8}
_BASE_MB = 250
_DESCRIPTORS_PER_NODE = {"docker": 5, "namespaces": 3}
_SPARE_DESCRIPTORS = 256
_PACKAGES = {"nsenter": "util-linux", "unshare": "util-linux", "ping": "iputils-ping"}


class Finding(NamedTuple):
    subject: str
    problem: str | None  # with its fix
    is_needed: bool = True


def examine() -> list[Finding]:
    """Everything that `doctor` shows."""
    findings = [Finding("Linux", _not_linux())]
    if findings[0].problem:
        return findings
    findings += [
        Finding("rights", _no_rights()),
        Finding("NetfilterQueue", _no_netfilterqueue()),
        *(Finding(tool, _no_tool(tool)) for tool in _PACKAGES),
    ]
    if not findings[1].problem:
        findings.append(Finding("IPv6, veth, queues and policy routing", _no_kernel_basics()))
        findings.append(Finding("settings of namespaces", _no_sysctls(), is_needed=False))
        findings.append(Finding("netem", _no_netem(), is_needed=False))
        findings.append(Finding("eBPF", _no_ebpf(), is_needed=False))
    findings.append(Finding("the compiled core", _no_core(), is_needed=False))
    no_bird = None if shutil.which("bird") else "OSPF in namespaces needs `sudo apt install bird2`."
    findings.append(Finding("BIRD", no_bird, is_needed=False))
    return [*findings, Finding("Docker", no_local_docker(), is_needed=False)]


def choose(
    scenario: Scenario,
    runtime: RuntimeName | None,
    links: LinksName | None,
    datapath: DatapathName | None = None,
    say: Callable[[str], None] = lambda message: None,
) -> Backends:
    """Fill in what was not asked for, or raise the first reason why the network cannot start."""
    for name, given, kind in zip(
        Backends._fields, (runtime, links, datapath), get_type_hints(Backends).values(), strict=True
    ):
        if given not in (None, *get_args(kind)):
            raise InputError(f"{name} is {given!r}. Use one of: {', '.join(get_args(kind))}.")
    nodes = scenario.router_count + len({p for f in scenario.flows for p in (f.src, f.dst)})
    if nodes > MAX_NODE:
        raise InputError(f"{nodes} nodes are too many to run live: the most is {MAX_NODE}.")
    images = {"nodes.image": scenario.node_image}
    images |= {f"programs[{n}].image": program.image for n, program in enumerate(scenario.programs)}
    image_key = next((key for key, image in images.items() if image), None)
    if runtime == "swarm":
        return _for_swarm(image_key, links, datapath)
    if image_key and runtime == "namespaces":
        raise InputError(f"{image_key} needs containers. Remove it, or use `--runtime docker`.")
    for lack in (_not_linux, _no_rights, _no_netfilterqueue):
        _require(lack())
    if runtime == "docker" or image_key:
        _require(no_local_docker())
        runtime = "docker"
    elif runtime is None:
        suits_docker = nodes <= MOST_NODES_IN_DOCKER_UNASKED and not no_local_docker()
        runtime = "docker" if suits_docker else "namespaces"
    for tool in ["nsenter"] if runtime == "docker" else _PACKAGES:
        _require(_no_tool(tool))
    per_node = _DESCRIPTORS_PER_NODE[runtime] + len(scenario.programs) + 2 * bool(scenario.routing)
    _require(_too_few_descriptors(nodes * per_node + _SPARE_DESCRIPTORS))
    _require(_too_little_memory(_BASE_MB + nodes * _MB_PER_NODE[runtime], runtime))
    _require(_no_kernel_basics())
    _require(_no_sysctls() if runtime == "namespaces" else None)
    if links in _LINKS_LACKS:
        _require(_LINKS_LACKS[links]())
    links = links or _default_links(runtime, say)
    problem = None if datapath == "python" or runtime == "docker" else _no_core()
    if datapath == "compiled":
        _require(problem)
    elif problem:
        say(f"warning: agents fall back to Python, which is much slower: {problem}")
    if links == "ebpf" and not problem and (no_queue := _no_core()):
        say(f"warning: the link queue falls back to Python, which is much slower: {no_queue}")
    return Backends(runtime, links, datapath or ("python" if problem else "compiled"))


def _default_links(runtime: RuntimeName, say: Callable[[str], None]) -> LinksName:
    order: list[LinksName] = ["netem", "ebpf"] if runtime == "docker" else ["ebpf", "netem"]
    problems = {}
    for links in order:
        problems[links] = _LINKS_LACKS[links]()
        if not problems[links]:
            return links
    say(f"warning: links fall back to the delay line, which is much slower: {problems['ebpf']}")
    return "delay-line"


def _for_swarm(
    image_key: str | None, links: LinksName | None, datapath: DatapathName | None
) -> Backends:
    """Each worker looks at its own host, with `worker_lack`."""
    if image_key:
        raise InputError(
            f"{image_key} needs `--runtime docker`. On a Swarm, nodes have the programs of the"
            " workers' image: name your own in STARVERI_NODE_IMAGE."
        )
    if links not in (None, "ebpf"):
        raise InputError(f"links between hosts need eBPF, not {links}. Leave `--links` out.")
    _require(no_docker())
    return Backends("swarm", "ebpf", datapath or "compiled")


def worker_lack(nodes: int) -> str | None:
    """The first reason why this host cannot hold that many nodes of a network on several."""
    descriptors = nodes * (_DESCRIPTORS_PER_NODE["namespaces"] + 1) + _SPARE_DESCRIPTORS
    return (
        _no_rights()
        or _too_few_descriptors(descriptors)
        or _too_little_memory(_BASE_MB + nodes * _MB_PER_NODE["namespaces"], "namespaces")
        or _no_kernel_basics()
        or _no_sysctls()
        or _no_ebpf()
        or _no_vxlan()
        or _no_core()
    )


def _no_vxlan() -> str | None:
    from starveri.emulation.host.kernel import trial

    return _refusal(trial.try_vxlan, "Load it (`sudo modprobe vxlan`).")


def _require(problem: str | None) -> None:
    if problem:
        raise StarVeriError(problem)


def _not_linux() -> str | None:
    if sys.platform.startswith("linux"):
        return None
    return "a live network needs Linux. Use `docker compose up`; planning works everywhere."


def _no_rights() -> str | None:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    needed = {"NET_ADMIN": 12, "NET_RAW": 13, "SYS_ADMIN": 21}
    lacking = [name for name, bit in needed.items() if not int(status["CapEff"], 16) >> bit & 1]
    if not lacking:
        return None
    return (
        f"a live network needs root (lacking: {', '.join(lacking)}). Run this with sudo;"
        " in a container, add those capabilities."
    )


def _no_netfilterqueue() -> str | None:
    if importlib.util.find_spec("netfilterqueue"):
        return None
    return (
        "the Python package NetfilterQueue is missing. Run `scripts/install` in the checkout, or"
        " `sudo apt install gcc python3-dev libnetfilter-queue-dev` and then"
        f" `{sys.executable} -m pip install NetfilterQueue`."
    )


def _no_tool(tool: str) -> str | None:
    if shutil.which(tool):
        return None
    return f"the command `{tool}` is missing. Run `sudo apt install {_PACKAGES[tool]}`."


def no_docker() -> str | None:
    from starveri.emulation.host.runtimes import engine

    try:
        engine.connect().close()
    except StarVeriError as error:
        return str(error)
    return None


def no_local_docker() -> str | None:
    """For nodes as containers, which the controller must be able to enter."""
    from starveri.emulation.host.runtimes import engine, whereabouts

    try:
        info = engine.info()
    except StarVeriError as error:
        return str(error)
    address = os.environ.get("DOCKER_HOST", "")
    return whereabouts.why_elsewhere(info, address, whereabouts.in_container())


def _no_sysctls() -> str | None:
    from starveri.emulation.host.runtimes.namespaces import can_write_sysctls

    if can_write_sysctls():
        return None
    return (
        "/proc/sys is read-only here, as in a container. Start it with `-v"
        " /proc/sys/net:/host/proc/sys/net -e STARVERI_HOST_PROC=/host/proc`, as Compose does."
    )


def _too_few_descriptors(needed: int) -> str | None:
    import resource

    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if most < needed:
        return (
            f"this network needs {needed} file descriptors, and the limit is {most}."
            f" Raise it (`ulimit -Hn {needed}` as root), or use fewer satellites."
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return None


def _too_little_memory(needed_mb: float, runtime: RuntimeName) -> str | None:
    available_mb = _available_mb(counts_own_limit=runtime == "namespaces")
    if available_mb >= needed_mb:
        return None
    lighter = "use `--runtime namespaces`" if runtime == "docker" else "use fewer satellites"
    return (
        f"this network needs about {needed_mb:.0f} MB of memory, and {available_mb:.0f} MB are"
        f" available. Free some, or {lighter}."
    )


def _available_mb(counts_own_limit: bool) -> float:
    fields = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
    limits_mb = [int(fields["MemAvailable"].split()[0]) / 1024]
    for line in Path("/proc/self/cgroup").read_text().splitlines() if counts_own_limit else []:
        _, controllers, group = line.split(":", 2)
        name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
        for folder in (f"/sys/fs/cgroup/{controllers}{group}", f"/sys/fs/cgroup/{controllers}"):
            if name and (limit := Path(folder, name)).is_file() and limit.read_text()[0].isdigit():
                limits_mb.append(int(limit.read_text()) / 2**20)
    return min(limits_mb)


def _no_kernel_basics() -> str | None:
    from starveri.emulation.host.kernel import trial

    return _refusal(trial.try_basics, modules_fix(platform.release()))


def modules_fix(kernel_release: str) -> str:
    modules = "ipv6 veth nf_tables nft_compat xt_NFQUEUE nfnetlink_queue"
    other = "boot your distribution's usual kernel"
    if "microsoft" in kernel_release.lower():
        other = "run `wsl --update` in Windows: WSL 2's present kernel has them, and WSL 1 has none"
    return f"Load its modules (`sudo modprobe -a {modules}`), or {other}."


def _no_netem() -> str | None:
    from starveri.emulation.host.kernel import trial
    from starveri.emulation.host.links.netem_queues import trial_messages

    messages = trial_messages(trial.IFINDEX)
    return _refusal(
        lambda: trial.try_on_link("use netem", *messages),
        "Load it (`sudo modprobe sch_netem`, and likewise sch_tbf, sch_prio, cls_matchall and"
        " act_police), or use `--links ebpf` or `--links delay-line`.",
    )


def _no_ebpf() -> str | None:
    from starveri.emulation.host.kernel import trial
    from starveri.emulation.host.links.ebpf.programs import Programs

    def attempt() -> None:
        with closing(Programs(1)) as programs:
            trial.try_on_link("attach an eBPF program", *programs.setup_messages(trial.IFINDEX))

    return _refusal(attempt, "That needs Linux 5.18 or later, with sch_ingress and cls_bpf.")


_LINKS_LACKS = {"netem": _no_netem, "ebpf": _no_ebpf}


def _no_core() -> str | None:
    """Builds it if need be. Containers have their own, in their image."""
    from starveri_agent.core.binding import core

    try:
        core()
    except OSError as error:
        return (
            f"the compiled core cannot be built ({error}). Run `sudo apt install gcc libssl-dev`."
        )
    return None


def _refusal(attempt: Callable[[], None], fix: str) -> str | None:
    from starveri.emulation.host.kernel.bpf import VerifierError
    from starveri.emulation.host.kernel.netlink import KernelError

    try:
        attempt()
    except KernelError as error:
        log = f" The verifier's log ends:\n{error.log}" if isinstance(error, VerifierError) else ""
        return f"the kernel cannot {error.doing} ({os.strerror(error.code)}). {fix}{log}"
    except OSError as error:
        return f"the kernel cannot make a network namespace ({error.strerror}). {fix}"
    return None
