import json
from importlib.util import find_spec
from pathlib import Path

import pytest

from starveri.evaluation import store
from starveri.evaluation.sweep.running import SWEEPING
from starveri.report.output_folder import OutputFolder
from starveri.simulation import provenance
from tests.command_line import run_here

# These say which work is wanted and where it is kept. A part's identity holds all that they choose.
CHOOSERS = {"parts", "geography", "combinations", "variations", "shipped"}


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    named = {path.relative_to(folder).as_posix(): path for path in paths}
    return {n: path.read_bytes() for n, path in named.items() if not n.startswith("starveri-work")}


@pytest.mark.parametrize("code", [store.SURVEYING, store.EMULATING, SWEEPING])
def test_the_code_that_names_a_result_imports_none_that_is_left_out(code):
    sources = {path for name in code for path in provenance.source_files(name)}
    lines = (line.strip() for path in sources for line in path.read_text("utf-8").splitlines())
    imported = {
        line.split()[1] for line in lines if line.startswith(("from starveri.", "from starveri_"))
    }
    assert len(imported) > 50
    left_out = {Path(find_spec(name).origin) for name in imported} - sources
    assert {path.stem for path in left_out} <= CHOOSERS


def test_another_library_or_machine_makes_other_results(tmp_path, monkeypatch):
    kept = store.Store(tmp_path)
    kept.put_record("a trial", {"rtt_ms": 1})
    assert kept.record("a trial")
    with monkeypatch.context() as patch:
        patch.setitem(provenance.versions(), "scipy", "0.1")
        assert kept.record("a trial") is None
    monkeypatch.setattr(store, "machine", lambda: "another")
    assert kept.record("a trial") is None


def test_reproduce_keeps_only_results_of_the_same_settings_and_destroys_none(tmp_path, capsys):
    def reproduce(*options):
        run_here("reproduce", "--smoke", "--no-live", "--jobs", 1, "--output", tmp_path, *options)
        return files(tmp_path)

    # As the first release left it, which kept no list of its files.
    for name in ("starveri-work/old.npz", "data/flows-host.csv", "report.html", "data/mine.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("old")
    first = reproduce("--only", "sensitivity", "--stride", 300, "--coarse-stride", 300)
    assert first.keys() == {"data/mine.csv", "data/sensitivity.csv", "report-sensitivity.html"}
    replaced = tmp_path / "starveri-work/replaced"
    assert files(replaced / "1").keys() == {"data/flows-host.csv", "report.html"}
    assert str(replaced / "1") in capsys.readouterr().err

    second = reproduce("--only", "flows", "--only", "sensitivity", "--coarse-stride", 50)
    assert "report-sensitivity.html" not in second
    assert files(replaced / "2") | {"data/mine.csv": b"old"} == first


def test_a_rerun_replaces_its_own_topic_and_sets_edited_files_aside(tmp_path):
    def publish(topics):
        OutputFolder(tmp_path, "test").publish(topics, "the same")

    publish({"a": {"a": b"1", "a-live": b"1", "edited": b"1"}, "b": {"b": b"1"}})
    for name in ("edited", "new"):
        (tmp_path / name).write_text("mine")
    publish({"a": {"a": b"2", "edited": b"2", "new": b"2"}})
    assert files(tmp_path) == {"a": b"2", "edited": b"2", "new": b"2", "b": b"1"}
    replaced = files(tmp_path / "starveri-work/replaced/1")
    assert replaced == {"a-live": b"1", "edited": b"mine", "new": b"mine"}


def test_a_damaged_list_moves_no_file_outside_the_folder(tmp_path):
    folder = OutputFolder(tmp_path / "out", "test")
    folder.work.mkdir(parents=True)
    (tmp_path / "mine").write_text("mine")
    listed = {"../mine": {"topic": "", "fingerprint": "", "sha256": ""}}
    for text in (json.dumps(listed), "[1", "[1]"):
        (folder.work / "test-files.json").write_text(text)
        folder.publish({"a": {"a": b"1"}}, "new")
    assert files(tmp_path)["mine"] == b"mine"
