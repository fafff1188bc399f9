"""Scenarios and results for the map's tests, and a reader of the page's data."""

import base64
import gzip
import json
import re

from starveri.simulation.simulator import simulate

# Markup for a page, and a formula for matplotlib.
AWKWARD_NAME = "</script><b id=planted>$\\x$"

# The first flow crosses the 180th meridian, and so does the risk area.
PACIFIC = f"""
name = "pacific"
duration_s = 600
step_s = 20

[[shells]]
planes = 24
satellites_per_plane = 16
altitude_km = 1200
inclination_deg = 60

[ground]
access = "best"

[[risk_areas]]
circle = {{ lat = 5, lon = 179, radius_km = 1200 }}

[verification]
planner = "drsa"

[[flows]]
src = "Tokyo"
dst = "Seattle"

[[flows]]
src = {{ name = '{AWKWARD_NAME}', lat = -33.9, lon = 151.2 }}
dst = "Honolulu"

[[failures]]
satellite = 7
at_s = 100
"""


def simulated(scenario, path, steps=None):
    with path.open("w", encoding="utf-8", newline="") as rows:
        simulate(scenario, steps=steps, rows=rows)
    return path


def data_of(html):
    packed = re.search(r'<script id="data"[^>]*>([^<]*)<', html)[1]
    return json.loads(gzip.decompress(base64.b64decode(packed)))
