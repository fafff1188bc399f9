import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.live
def test_the_first_experiment_goes_as_its_page_says(starveri, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "first-experiment.md").read_text()
    blocks = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    with tempfile.TemporaryDirectory() as run_folder:
        monkeypatch.setenv("STARVERI_RUN_DIR", run_folder)
        try:
            plan, honest, hijacked, paper, lie, simulated = (
                subprocess.check_output(["sh", "-ec", block], cwd=tmp_path, text=True)
                for block in blocks
            )
        finally:
            starveri("down")
    assert "threshold  23.93 ms: 18 19" in plan and "threshold  29.56 ms: 18 19" in plan
    assert "accepted" in honest and "http://127.0.0.1:" in honest
    assert hijacked.count("REJECTED") == hijacked.count("seen on risk satellite 11") == 3
    printed = re.findall(r"took ([\d.]+) ms, limit ([\d.]+)", hijacked + lie)
    assert printed and all(float(took) > float(limit) for took, limit in printed)
    assert "MISSED" in paper
    unverified, verified = (re.findall("Lisbon.* seq.*", run) for run in lie.split(" is up ")[1:])
    assert ["unverified  [MISSED: seen on risk satellite 11" in p for p in unverified] == [True] * 3
    assert ["REJECTED" in p and "seen on risk satellite 11" in p for p in verified] == [True] * 3
    under_paper, under_sound = (
        [int(row.split()[-1]) for row in table.splitlines() if " -> " in row]
        for table in simulated.split("starlink-egypt: 200 steps")[1:]
    )
    assert under_paper == [200] * 4 and under_sound == [0] * 4  # each flow's missed steps


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda p: p.name
)
def test_a_page_s_links_lead_to_files_and_the_readme_lists_it(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text()
