import inspect
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest
from scapy.layers import inet6

from starveri.emulation.host import preflight
from starveri_agent.protocol import epic, option
from tests.stalls import longest_stalls_ms

# A leg has 10 ms of slack or more, so a shorter stall explains no late packet.
LEAST_STALL_MS = 8
TRIES = 5


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other projects' files, which is not part of this repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("other projects' files are not beside this checkout, in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def starveri():
    """Runs the command as a user does."""

    def run(*arguments, timeout=300, **options):
        command = [sys.executable, "-m", "starveri", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run


@pytest.fixture
def run_folder(monkeypatch, starveri):
    """Keeps the test's networks apart from any others on the host, and takes them down."""
    folder = tempfile.mkdtemp(prefix="starveri-")  # short, as a socket's path must be
    monkeypatch.setenv("STARVERI_RUN_DIR", folder)
    yield folder
    starveri("down", "--all")
    shutil.rmtree(folder)


@pytest.fixture
def plain_scapy(monkeypatch):
    """Scapy's own parser, without the layers that importing ours has given it."""
    for option_type in (option.OPTION_TYPE, epic.OPTION_TYPE):
        monkeypatch.delitem(inet6._hbhoptcls, option_type, raising=False)


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_pyfunc_call(pyfuncitem):
    """A test marked `alone` forgives no late packet. A try in which the machine stalled is void."""
    if not pyfuncitem.get_closest_marker("alone"):
        return None
    names = inspect.signature(pyfuncitem.obj).parameters
    for tries_left in reversed(range(TRIES)):
        try:
            with longest_stalls_ms() as stalls_ms:
                pyfuncitem.obj(**{name: pyfuncitem.funcargs[name] for name in names})
            break
        except (AssertionError, TimeoutError) as failure:
            if max(stalls_ms) < LEAST_STALL_MS or not tries_left:
                raise
            void = f"void, as the machine stalled for {max(stalls_ms):.0f} ms: {failure}"
            warnings.warn(void[:2000], stacklevel=1)
    return True


def pytest_runtest_setup(item):
    if os.environ.get("CI"):
        return
    if item.get_closest_marker("live") and os.geteuid() != 0:
        pytest.skip("live tests need root; scripts/test runs them")
    if item.get_closest_marker("docker") and (why := preflight.no_docker()):
        pytest.skip(why)
