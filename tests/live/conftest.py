import shutil
import tempfile

import pytest


@pytest.fixture(
    scope="module", params=["namespaces", pytest.param("docker", marks=pytest.mark.docker)]
)
def runtime(request):
    return request.param


@pytest.fixture
def run_folder(monkeypatch, starveri):
    """Keeps the test's networks apart from any others on the host, and takes them down."""
    folder = tempfile.mkdtemp(prefix="starveri-")  # short, as a socket's path must be
    monkeypatch.setenv("STARVERI_RUN_DIR", folder)
    yield folder
    starveri("down", "--all")
    shutil.rmtree(folder)
