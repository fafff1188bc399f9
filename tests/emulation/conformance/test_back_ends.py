"""The same measurements and the same judge for each back end. netem's are made in its guest."""

import json

import pytest

from tests.emulation.conformance.judge import failures
from tests.emulation.conformance.measure import measure

pytestmark = [pytest.mark.live, pytest.mark.alone]


@pytest.mark.parametrize("links", ["ebpf", "delay-line"])
def test_links_behave_as_tbf_and_theory_do(links):
    wrong = failures(json.loads(json.dumps(measure(links))))
    assert not wrong, "\n".join(wrong)
