import pytest

from starveri.errors import InputError
from starveri.scenario.ground.traces import read_trace
from starveri.scenario.loading import load_scenario
from tests.scenario.formats.saving import however_saved

SHELL = (
    "[[shells]]\nplanes = 4\nsatellites_per_plane = 5\naltitude_km = 550\ninclination_deg = 53\n"
)


@however_saved
def test_a_trace_means_the_same_however_it_was_saved(write, save):
    path = write(save('Delay, München (ms)\n# measured\n7\n 9.5 ms\n\n"68";\n'), "trace.txt")
    notes = []
    assert read_trace(path, 10, notes).extra_ms == (0, 2.5, 61)
    assert "left out" in notes[-1] and "Delay, München" in notes[-1]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("7\nlost\n9\n", 'line 2: "lost" is not one number'),
        ("0.00 7\n0.01 9\n", "line 1: .* is not one number"),
        ("0,7\n10,9\n", "line 1: .* one number or two columns"),
        ("7\n-1\n", "line 2: the delay is -1"),
        ("7000000\n", "line 1: .* Write milliseconds"),
        ("7\nnan\n", "line 2"),
        ("7\n#DIV/0!\n", "line 2"),
        ("delay\n", "no delay in it"),
    ],
)
def test_a_wrong_trace_is_refused_with_its_line(write, text, complaint):
    write(text, "trace.txt")
    with pytest.raises(InputError, match=f"links.ground.delay_trace: .*trace.txt: .*{complaint}"):
        load_scenario(write(SHELL + '[links]\nground = { delay_trace = "trace.txt" }\n', "s.toml"))


def test_a_spiky_trace_on_timed_links_gets_a_note(write):
    write("7\n68\n", "trace.txt")
    scenario = load_scenario(
        write(SHELL + '[links]\nground = { delay_trace = "trace.txt" }', "s.toml")
    )
    assert "61 ms" in scenario.notes[0] and "untimed" in scenario.notes[0]


def test_the_real_starlink_trace_is_read(shared_data):
    trace = read_trace(shared_data / "traces" / "starlink-access-delay.txt", 10, [])
    assert (len(trace.extra_ms), min(trace.extra_ms), max(trace.extra_ms)) == (11_999, 0, 61)
