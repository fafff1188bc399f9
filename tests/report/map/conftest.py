import os

import pytest

from tests.report.map.browser import chromium, missing_programs
from tests.report.map.scenarios import PACIFIC
from tests.system import is_debian


@pytest.fixture(scope="module")
def running_browser():
    if missing := missing_programs():
        give_up = pytest.fail if os.environ.get("CI") and is_debian() else pytest.skip
        give_up(f"no {' or '.join(missing)}: apt-get install chromium chromium-driver")
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(running_browser):
    """Fails a test whose page has logged an error."""
    yield running_browser
    errors = running_browser.console_errors()
    running_browser.leave()
    assert not errors


@pytest.fixture(scope="session")
def pacific(tmp_path_factory):
    path = tmp_path_factory.mktemp("map") / "pacific.toml"
    path.write_text(PACIFIC)
    return path
