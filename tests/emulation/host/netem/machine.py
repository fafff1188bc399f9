"""Runs a Python module on Debian's kernel, in QEMU's software emulation.

The guest has no network device. It sees /usr, the checkout and the environment, all read-only.
"""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[4]
TOOLS = {
    "busybox": "busybox-static",
    "tc": "iproute2",
    "apt-get": "apt",
}
MODULES = [
    *("net/9p", "fs/9p", "fs/netfs", "fs/fscache", "drivers/virtio"),
    *("net/sched", "net/netfilter", "net/ipv4/netfilter", "net/ipv6/netfilter"),
    *("drivers/net/veth.ko*", "lib/libcrc32c.ko*", "crypto/crc32c*"),
]

# Only what the shares need is loaded by name. The product must get the kernel to load the rest.
INIT = """#!/boot/busybox sh
export PATH=/boot:/usr/sbin:/usr/bin
busybox mount -t proc proc /proc
busybox mount -t sysfs sysfs /sys
busybox mount -t devtmpfs dev /dev
echo /boot/modprobe > /proc/sys/kernel/modprobe
modprobe -a virtio_pci 9pnet_virtio 9p
{mounts}
for entry in /usr/lib/*; do [ "$entry" = /usr/lib/modules ] || busybox ln -s "$entry" /lib/; done
busybox stty -F /dev/ttyS1 raw
cd {checkout} && PYTHONPATH=$PWD/controller:$PWD/node_agent {python} -B -m {module} > /dev/ttyS1
echo "exit status $?"
busybox poweroff -f
"""
MOUNT = (
    "busybox mkdir -p {path} && busybox mount -t 9p"
    " -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 share{index} {path}"
)


def _run(*command, **options):
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == 0, f"{command[0]} failed: {done.stderr.decode(errors='replace')}"
    return done.stdout


def kernel_package():
    """The name of the package of today's kernel, if this is a Debian for amd64."""
    asked = subprocess.run(
        ["apt-cache", "depends", "linux-image-amd64"], capture_output=True, text=True
    )
    found = re.search(r"Depends: (linux-image-\S+)", asked.stdout)
    return found and found[1]


def _cache():
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "starveri")
    cache.mkdir(parents=True, exist_ok=True)
    return cache


def _qemu():
    """The machine's own, or else one unpacked: to install it, apt may remove a newer qemu-img."""
    if shutil.which("qemu-system-x86_64"):
        return ["qemu-system-x86_64"]
    plan = _run("apt-get", "install", "--simulate", "--no-install-recommends", "qemu-system-x86")
    packages = re.findall(r"(?m)^Inst (\S+)", plan.decode())
    root = _cache() / f"qemu-{hashlib.sha256(repr(packages).encode()).hexdigest()[:12]}"
    if not root.is_dir():
        with tempfile.TemporaryDirectory(dir=root.parent) as scratch:
            _run("apt-get", "download", *packages, cwd=scratch)
            for package in Path(scratch).glob("*.deb"):
                _run("dpkg-deb", "--extract", package, Path(scratch, "root"))
            Path(scratch, "root").rename(root)
    libraries = [root / folder / "x86_64-linux-gnu" for folder in ("usr/lib", "lib")]
    found = f"LD_LIBRARY_PATH={libraries[0]}:{libraries[1]}", f"QEMU_MODULE_DIR={libraries[0]}/qemu"
    firmware = [word for name in ("qemu", "seabios") for word in ("-L", root / "usr/share" / name)]
    return ["env", *found, root / "usr/bin/qemu-system-x86_64", *firmware]


def unpacked_kernel(package):
    """A cached folder with `vmlinuz` and `lib/modules`. Nothing is installed."""
    cache = _cache()
    if (cache / package).is_dir():
        return cache / package
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        whole, kept = Path(scratch, "whole"), Path(scratch, "kept")
        _run("apt-get", "download", package, cwd=scratch)
        _run("dpkg-deb", "--extract", next(Path(scratch).glob("*.deb")), whole)
        modules = next(whole.glob("**/lib/modules/*"))
        for found in (path for part in MODULES for path in modules.glob(f"kernel/{part}")):
            target = kept / "lib/modules" / found.relative_to(modules.parent)
            target.parent.mkdir(parents=True, exist_ok=True)
            found.rename(target)
        _run("busybox", "depmod", "-b", kept, modules.name)
        next(whole.glob("boot/vmlinuz-*")).rename(kept / "vmlinuz")
        kept.rename(cache / package)
    return cache / package


def _shared_folders():
    wanted = {Path("/usr"), CHECKOUT, Path(sys.prefix), Path(sys.base_prefix)}
    return sorted(folder for folder in wanted if wanted.isdisjoint(folder.parents))


def _initial_files(root, kernel, module):
    shutil.copytree(kernel / "lib", root / "lib")
    for name in ("boot", "dev", "proc", "run", "sys", "tmp"):
        (root / name).mkdir()
    for name in ("bin", "sbin", "lib64"):
        (root / name).symlink_to(f"usr/{name}")
    shutil.copy(shutil.which("busybox"), root / "boot")
    (root / "boot/modprobe").symlink_to("busybox")
    mounts = [
        MOUNT.format(index=index, path=shlex.quote(str(folder)))
        for index, folder in enumerate(_shared_folders())
    ]
    places = {"checkout": shlex.quote(str(CHECKOUT)), "python": shlex.quote(sys.executable)}
    (root / "init").write_text(INIT.format(mounts="\n".join(mounts), module=module, **places))
    (root / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    return _run("busybox", "cpio", "-o", "-H", "newc", input=names.encode(), cwd=root)


def run_module(kernel, module, folder, timeout_s):
    """What the module printed. If it fails, the error has the guest's console."""
    (folder / "initrd").write_bytes(_initial_files(folder / "root", kernel, module))
    command = [*_qemu(), "-nodefaults", "-no-reboot", "-display", "none"]
    command += ["-nic", "none", "-accel", "tcg", "-cpu", "Nehalem", "-m", "1024"]
    # While the guest computes, its clock counts instructions, so a busy host cannot make it late.
    command += ["-icount", "shift=0"]
    command += ["-kernel", kernel / "vmlinuz", "-initrd", "initrd"]
    command += ["-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests"]
    command += ["-serial", "file:console", "-serial", "file:output"]
    for index, shared in enumerate(_shared_folders()):
        options = f"mount_tag=share{index},security_model=none,readonly=on,multidevs=remap"
        command += ["-virtfs", f"local,path={str(shared).replace(',', ',,')},{options}"]
    try:
        _run(*command, cwd=folder, stdin=subprocess.DEVNULL, timeout=timeout_s)
        ending = "failed"
    except subprocess.TimeoutExpired:
        ending = f"took over {timeout_s} s"
    console = (folder / "console").read_text(errors="replace")
    assert "exit status 0" in console, f"the guest {ending}:\n{console[-6000:]}"
    return (folder / "output").read_text()
