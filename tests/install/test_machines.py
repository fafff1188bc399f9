"""What differs between users' machines: owners, fonts, packages, and what a bug report tells."""

import json
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen

from starveri.capture.recording import Recording
from starveri.errors import StarVeriError
from tests.emulation.watching import TOY

ROOT = Path(__file__).resolve().parents[2]
USER = 4321
RARE = "\U00017000\U00017001"  # Tangut


def test_the_version_and_the_machine_are_told(starveri):
    told = starveri("--version").stdout
    assert re.fullmatch(rf"starveri {version('starveri')} \(code \w{{12}}\)\n", told)
    report, system = starveri("doctor").stdout, json.loads(starveri("doctor", "--json").stdout)
    for fact in (told.strip(), platform.release(), platform.python_version(), version("numpy")):
        assert fact in report and fact in str(system["system"])


@pytest.mark.live
def test_what_root_writes_in_a_users_folder_is_the_users(starveri, tmp_path):
    os.chown(tmp_path, USER, USER)
    (tmp_path / "roots.csv").touch()
    starveri("simulate", TOY, "--steps", 2, "--output", "new.csv", cwd=tmp_path)
    starveri("simulate", TOY, "--steps", 2, "--output", "roots.csv", "--force", cwd=tmp_path)
    sweep = ["--vary", "verification.theta=1,2", "--steps", 2, "--jobs", 1]
    assert starveri("sweep", TOY, *sweep, cwd=tmp_path).returncode == 0
    owners = {path.name: path.stat().st_uid for path in tmp_path.rglob("*")}
    assert owners.pop("roots.csv") == 0
    assert len(owners) > 4 and set(owners.values()) == {USER}


def write_font(path, letters):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0)), pen.lineTo((400, 700)), pen.lineTo((800, 0)), pen.closePath()
    font, glyph = FontBuilder(1000), pen.glyph()
    font.setupGlyphOrder([".notdef", "peak"])
    font.setupCharacterMap(dict.fromkeys(map(ord, letters), "peak"))
    font.setupGlyf({".notdef": glyph, "peak": glyph})
    font.setupHorizontalMetrics({".notdef": (900, 0), "peak": (900, 0)})
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Peaks", "styleName": "Regular", "psName": "Peaks"})
    font.setupOS2(usWeightClass=400), font.setupPost()
    path.parent.mkdir(parents=True)
    font.save(path)


def test_a_name_is_drawn_in_a_font_that_has_it_or_else_noted_once(starveri, tmp_path):
    place = f'{{ name = "{RARE}", lat = -33.9, lon = 151.2 }}'
    (tmp_path / "a.toml").write_text(TOY.read_text().replace('"Sydney"', place))
    # Without fontconfig's command, only the usual folders are searched.
    env = os.environ | {"XDG_DATA_HOME": str(tmp_path), "PATH": ""}

    def said(picture):
        done = starveri("plan", "a.toml", "--map", picture, cwd=tmp_path, env=env)
        assert done.returncode == 0 and "Warning" not in done.stderr
        return done.stderr

    assert said("before.svg").count("no font here") == 1
    write_font(tmp_path / "fonts" / "Peaks-Sans-Regular.ttf", RARE)
    assert "no font here" not in said("after.svg") + said("after.pdf")
    assert "Peaks" in (tmp_path / "after.svg").read_text()


def test_tcpdump_is_handed_nothing_but_pipes():
    """Its AppArmor profile allows few files, and none from outside its node's mounts."""
    with (
        pytest.raises(StarVeriError, match=r"did not start: fifo\nfifo$"),
        Recording(["sh", "-c", 'echo "$(stat -Lc %F /proc/$$/fd/1 /proc/$$/fd/2)" >&2']),
    ):
        pass


@pytest.mark.skipif(sys.platform != "linux", reason="the scripts are for Debian and Ubuntu")
def test_set_up_says_what_it_installs_and_stops_where_apt_would_remove(tmp_path):
    """The real apt decides, on two made-up packages, and only simulates."""
    entry = "Package: {}\nVersion: 1\nArchitecture: all\n{}\n"
    (tmp_path / "status").write_text(entry.format("mine", "Status: install ok installed"))
    offer = "Filename: ./a.deb\nSize: 1\n"
    (tmp_path / "Packages").write_text(
        entry.format("harmless", offer) + entry.format("rival", f"{offer}Conflicts: mine\n")
    )
    (tmp_path / "sources.list").write_text(f"deb [trusted=yes] file:{tmp_path} ./\n")
    (tmp_path / "lists/partial").mkdir(parents=True)
    (tmp_path / "apt.conf").write_text(f"""
        Dir::Etc "{tmp_path}"; Dir::State "{tmp_path}"; Dir::State::status "{tmp_path}/status";
        Dir::Cache "{tmp_path}";
        Binary::apt-get::APT::Sandbox::User "root"; Dir::Bin::dpkg "/bin/true";
    """)

    def install(package):
        script = f"source {ROOT}/scripts/setup.sh; install_packages --simulate {package}"
        env = os.environ | {"APT_CONFIG": str(tmp_path / "apt.conf")}
        return subprocess.run(["bash", "-c", script], env=env, capture_output=True, text=True)

    done, refused = install("harmless"), install("rival")
    assert done.returncode == 0 and "Inst harmless" in done.stderr
    assert re.search("installing with apt.* harmless", done.stderr)
    assert refused.returncode == 1 and "Remv" not in refused.stderr
    assert "remove is disabled" in refused.stderr
