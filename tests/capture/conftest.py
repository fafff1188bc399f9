import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.capture.samples import tool, write_pcap

NOBODY = 65534


@pytest.fixture
def pcap(tmp_path):
    return write_pcap(tmp_path / "sample.pcap")


@pytest.fixture(scope="session")
def tshark(starveri):
    """Each packet's fields by the shipped dissector. Asking for this also ensures editcap."""
    if not shutil.which("tshark") and not os.environ.get("CI"):
        pytest.skip("needs tshark")
    # AppArmor confines tshark by its path, and would keep it from the dissector and the captures.
    # Newer ones run no Lua for root, so the copies lie where anybody can read them.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        program = shutil.copy(shutil.which("tshark"), folder)
        script = shutil.copy(starveri("dissector").stdout.strip(), folder)
        user = {"user": NOBODY, "group": NOBODY} if os.geteuid() == 0 else {}

        def dissect(path, *fields):
            capture = Path(shutil.copy(path, Path(folder, "capture")))
            capture.chmod(0o644)
            wanted = [part for field in (*fields, "_ws.lua.error") for part in ("-e", field)]
            options = "-n", "-X", f"lua_script:{script}", "-r", capture, "-Tjson", *wanted
            printed = tool(program, *options, env={"HOME": folder}, cwd=folder, **user)
            packets = [packet["_source"]["layers"] for packet in json.loads(printed)]
            assert not [packet for packet in packets if "_ws.lua.error" in packet]
            return [{k.removeprefix("starveri."): v for k, v in p.items()} for p in packets]

        yield dissect
