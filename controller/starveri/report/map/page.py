"""Puts the files of assets/ together as one page, which loads nothing from anywhere else."""

import base64
import gzip
import hashlib
from pathlib import Path
from string import Template
from typing import NamedTuple

_ASSETS = Path(__file__).parent / "assets"
# In the order in which they need one another.
_SCRIPTS = ("basics", "sky", "history", "view", "ground", "network", "chart", "panel", "screen")


class Page(NamedTuple):
    html: str
    policy: str  # its Content-Security-Policy, which the page also carries itself


def live_page() -> Page:
    return _page("live", "'self'", "")


def replay_page(replay_json: str) -> Page:
    """As base64, no name in the data can end the element that holds it."""
    data = base64.b64encode(gzip.compress(replay_json.encode(), 6, mtime=0)).decode()
    return _page("replay", "'none'", data)


def _page(source: str, may_connect_to: str, data: str) -> Page:
    script = '"use strict";\n' + "\n".join(_read(f"{name}.js") for name in (*_SCRIPTS, source))
    style = _read("page.css")
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)};"
        f" img-src data:; connect-src {may_connect_to}; base-uri 'none'; form-action 'none';"
        " require-trusted-types-for 'script'"
    )
    template = Template(_read("page.html"))
    return Page(template.substitute(policy=policy, style=style, script=script, data=data), policy)


def _read(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
