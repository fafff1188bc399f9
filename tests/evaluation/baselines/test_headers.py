import pytest

from starveri.evaluation.baselines.headers import field_bytes, gain_percent, wire_bytes


@pytest.mark.parametrize(
    ("scheme", "lengths", "gain"),
    [
        ("ICING", [433, 853, 1273], 110.16),
        ("OPT", [212, 372, 532], 43.53),
        ("EPIC", [74, 124, 174], 11.33),
    ],
)
def test_formulas_give_the_papers_lengths_and_gains(scheme, lengths, gain):
    assert [field_bytes(scheme, hops) for hops in (10, 20, 30)] == lengths
    ours, theirs = field_bytes("StarVeri", 30, relays=2), field_bytes(scheme, 30)
    assert round(gain_percent(1024, ours, theirs), 2) == gain


def test_starveri_grows_with_relays_and_not_with_hops():
    for hops in (10, 30):
        assert [field_bytes("StarVeri", hops, relays) for relays in (0, 1, 2)] == [16, 32, 48]


@pytest.mark.parametrize(("scheme", "framing_bytes"), [("StarVeri", 4), ("EPIC", 7)])
def test_wire_adds_its_framing_and_the_least_padding(scheme, framing_bytes):
    for hops in range(1, 47):
        for relays in (0, 1, 2):
            sent = wire_bytes(scheme, hops, relays)
            assert sent % 8 == 0
            assert 0 <= sent - framing_bytes - field_bytes(scheme, hops, relays) < 8
