import json
import os
import shutil

import pytest

from tests.capture.samples import tool, write_pcap


@pytest.fixture
def pcap(tmp_path):
    return write_pcap(tmp_path / "sample.pcap")


@pytest.fixture(scope="session")
def tshark(starveri, tmp_path_factory):
    """Each packet's fields by the shipped dissector. Asking for this also ensures editcap."""
    if not shutil.which("tshark") and not os.environ.get("CI"):
        pytest.skip("needs tshark")
    # AppArmor confines tshark by its path, and would keep it from the dissector and the captures.
    program = shutil.copy(shutil.which("tshark"), tmp_path_factory.mktemp("unconfined"))
    script = starveri("dissector").stdout.strip()

    def dissect(path, *fields):
        wanted = [part for field in (*fields, "_ws.lua.error") for part in ("-e", field)]
        printed = tool(program, "-n", "-X", f"lua_script:{script}", "-r", path, "-Tjson", *wanted)
        packets = [packet["_source"]["layers"] for packet in json.loads(printed)]
        assert not [packet for packet in packets if "_ws.lua.error" in packet]
        return [{k.removeprefix("starveri."): v for k, v in p.items()} for p in packets]

    return dissect
