import os
import subprocess
import sys
from pathlib import Path

import pytest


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


def pytest_runtest_setup(item):
    if item.get_closest_marker("live") and not os.environ.get("CI") and os.geteuid() != 0:
        pytest.skip("live tests need root; scripts/test runs them")
