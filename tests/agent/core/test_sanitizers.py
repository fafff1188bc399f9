import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from starveri_agent.core import library
from tests.emulation.watching import TOY

HERE = Path(__file__).parent
SANITIZE = "-fsanitize=address,undefined -fno-sanitize-recover=all -g"


@pytest.fixture
def sanitized(tmp_path):
    """An environment whose agents and tests load a core that is built with ASan and UBSan."""
    runtime = subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True).strip()
    log = f"log_path={tmp_path / 'finding'}"
    # Python itself leaks, so the fuzzer is what looks for leaks.
    options = {"ASAN_OPTIONS": f"detect_leaks=0:{log}", "UBSAN_OPTIONS": log}
    yield os.environ | options | {library.FLAGS_VARIABLE: SANITIZE, "LD_PRELOAD": runtime}
    assert [path.read_text() for path in tmp_path.glob("finding*")] == []


def test_the_differential_test_passes_under_the_sanitizers(sanitized):
    command = [sys.executable, "-m", "pytest", "-q", HERE / "test_differential.py"]
    done = subprocess.run(command, env=sanitized, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]


@pytest.mark.live
def test_the_threads_carry_traffic_under_the_sanitizers(sanitized, starveri, run_folder, tmp_path):
    traffic = (
        '[[flows]]\nsrc = "Sydney"\ndst = "Lisbon"\ntraffic = { kind = "tcp", end_s = 4 }\n'
        "[links]\nground = { bandwidth_mbps = 20 }\n[verification]\nencrypt = true\n"
    )
    (tmp_path / "s.toml").write_text(TOY.read_text() + traffic)
    options = ["--runtime", "namespaces", "--datapath", "compiled", "-i", 0.2, "--json"]
    done = starveri(
        "run", tmp_path / "s.toml", *options, env=sanitized | {"STARVERI_RUN_DIR": run_folder}
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["health"]["restarts"] == 0
    assert report["flows"][1]["traffic"][0]["accepted"] > 100


def test_the_fuzzer_finds_nothing(tmp_path):
    if not shutil.which("clang") and not os.environ.get("CI"):
        pytest.skip("libFuzzer needs clang and libclang-rt-dev")
    sources = [HERE / "fuzz.c", library.HERE / "protocol.c"]
    flags = [*library.FLAGS, *SANITIZE.split(), "-fsanitize=fuzzer", f"-I{library.HERE}"]
    subprocess.run(["clang", *flags, *sources, "-lcrypto", "-o", tmp_path / "fuzz"], check=True)
    runs = os.environ.get("FUZZ_RUNS", "60000")
    command = [tmp_path / "fuzz", "-seed=1", f"-runs={runs}", "-max_len=400"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert int(re.findall(r"cov: (\d+)", done.stderr)[-1]) > 150


def test_a_failed_build_says_why(tmp_path, monkeypatch):
    monkeypatch.setenv(library.FLAGS_VARIABLE, "-include no-such-header.h")
    with pytest.raises(library.BuildError, match="no-such-header"):
        library.build(tmp_path)
    assert list(tmp_path.iterdir()) == []
