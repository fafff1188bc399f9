import pytest


@pytest.fixture(
    scope="module", params=["namespaces", pytest.param("docker", marks=pytest.mark.docker)]
)
def runtime(request):
    return request.param
