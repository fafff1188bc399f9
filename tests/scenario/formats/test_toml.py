import tomllib
from pathlib import Path

import pytest

from starveri.errors import InputError
from starveri.scenario.formats.toml import parse_toml

DOTS = "a." * 100_000 + "a"


@pytest.mark.parametrize(
    "line",
    [
        f"{DOTS} = 1",
        f"[{DOTS}]",
        f"[[{DOTS}]]",
        f"b = {{ {DOTS} = 1 }}",
        '"#" . ' * 100_000 + "a = 1",
        "'\"'." * 100_000 + "a = 1",
        f'b = {{ c = """x"""", {DOTS} = 1 }}',
    ],
    ids=range(7),
)
def test_a_key_of_many_dots_is_refused_before_it_is_parsed(line):
    with pytest.raises(InputError, match="f: line 2: this key has more than 16 parts"):
        parse_toml(f"# it's a comment\n{line}\n", Path("f"))


@pytest.mark.parametrize("form", ["a = 1 # {}", 'a = "\\"{}"', "a = '{}'", 'a = """\n{}"""'])
def test_dots_in_comments_and_strings_are_no_key(form):
    assert parse_toml(form.format(DOTS), Path("f")) == tomllib.loads(form.format(DOTS))
