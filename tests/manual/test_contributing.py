import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def test_every_path_that_the_guides_name_exists():
    folders = ROOT, ROOT / "controller/starveri"
    named = re.findall(r"`([\w/]+/(?:\w+\.\w+)?)`", (ROOT / "CONTRIBUTING.md").read_text())
    assert len(named) > 30
    assert [path for path in named if not any((f / path).exists() for f in folders)] == []
