import pytest

from starveri.errors import InputError
from starveri.scenario.ground.traces import read_bandwidth_trace, read_trace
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


@however_saved
@pytest.mark.parametrize(
    "text", ["0\n3\n3\n12\n", 'Zeit, München\n# ms\n0\n 3 ms\n"3";\n1.2e+01\n']
)
def test_a_bandwidth_trace_means_the_same_however_it_was_saved(write, save, text):
    trace = read_bandwidth_trace(write(save(text), "trace.txt"), [])
    assert trace.times_ms == (0, 3, 3, 12)
    assert trace.mean_mbps == 4 * 1500 * 8 / 12 / 1000


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("12\n12\n16\n14\n", "line 4: 14 comes after 16, .* delay_trace"),
        ("1\n\n0.5\n", 'line 3: "0.5" is not one whole number'),
        ("1 1500\n2 1500\n", "line 1: .* is not one whole number"),
        ("999\n1,000\n", "line 2: .* is not one whole number"),
        ("1\nend\n", "line 2: .* is not one whole number"),
        ("-1\n5\n", "line 1: .* from the trace's start"),
        ("1700000000000\n1700000000001\n", "line 1: .* from the trace's start"),
        ("1\n" + "9" * 5000, "line 2"),
        ("0\n0\n", "the last time is 0"),
        ("time\n", "no time in it"),
    ],
    ids=range(10),
)
def test_a_wrong_bandwidth_trace_is_refused_with_its_line(write, text, complaint):
    write(text, "trace.txt")
    path = write(SHELL + '[links]\nuplink = { bandwidth_trace = "trace.txt" }\n', "s.toml")
    with pytest.raises(InputError, match=f"uplink.bandwidth_trace: .*trace.txt: .*{complaint}"):
        load_scenario(path)


def lines_of(values):
    return "".join(f"{value}\n" for value in values)


def test_a_bandwidth_trace_cut_from_a_longer_one_gets_a_note(write):
    notes = []
    read_bandwidth_trace(write(lines_of(range(60_000, 61_000))), notes)
    assert "nothing in its first 60 s" in notes[0]


def test_a_bandwidth_trace_is_not_taken_for_delays_in_silence(write):
    with pytest.raises(InputError, match="Give it as bandwidth_trace"):
        read_trace(write(lines_of(range(0, 20_000, 7))), 10, [])
    notes = []
    assert max(read_trace(write(lines_of(range(5000))), 10, notes).extra_ms) == 4999
    assert "give it as bandwidth_trace" in notes[0]


@pytest.mark.parametrize("delays_ms", [range(200), [7] * 500 + [2000] * 500], ids=["ramp", "step"])
def test_delays_that_only_rise_are_still_delays(write, delays_ms):
    notes = []
    assert len(read_trace(write(lines_of(delays_ms)), 10, notes).extra_ms) == len(delays_ms)
    assert not notes


def test_the_real_starlink_bandwidth_trace_is_read(shared_data):
    path, notes = shared_data / "traces" / "starlink-access-bandwidth.txt", []
    trace = read_bandwidth_trace(path, notes)
    assert (len(trace.times_ms), notes) == (487_652, [])
    assert trace.mean_mbps == pytest.approx(48.7, abs=0.1)
    with pytest.raises(InputError, match="Give it as bandwidth_trace"):
        read_trace(path, 10, [])
