import pytest

FALLBACK = {"links": "delay-line", "datapath": "python"}


@pytest.fixture(
    scope="module", params=["namespaces", pytest.param("docker", marks=pytest.mark.docker)]
)
def runtime(request):
    return request.param


@pytest.fixture(
    scope="module",
    params=[{"links": "ebpf", "datapath": "compiled"}, FALLBACK],
    ids=["fast", "fallback"],
)
def data_plane(request):
    """What packets go through: the options for a `Testbed`."""
    return request.param
