import os
import shutil
import tempfile

import pytest

from starveri.emulation import preflight


@pytest.fixture(scope="module", params=["namespaces", "docker"])
def runtime(request):
    if request.param == "docker" and not os.environ.get("CI") and (why := preflight.no_docker()):
        pytest.skip(why)
    return request.param


@pytest.fixture
def run_folder(monkeypatch, starveri):
    """Keeps the test's networks apart from any others on the host, and takes them down."""
    folder = tempfile.mkdtemp(prefix="starveri-")  # short, as a socket's path must be
    monkeypatch.setenv("STARVERI_RUN_DIR", folder)
    yield folder
    starveri("down", "--all")
    shutil.rmtree(folder)
