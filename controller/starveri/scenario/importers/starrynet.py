"""Translates StarryNet's config.json, with one shell or a `Shells` list, into scenario keys."""

import math
from pathlib import Path
from typing import Any

from starveri.errors import InputError
from starveri.scenario.formats.names import fold, quoted
from starveri.scenario.formats.text import located
from starveri.scenario.importers.translation import Section, Translation, as_number
from starveri.scenario.model import LINK_CLEARANCE_KM

# Each of our keys, with StarryNet's names for it: the older form's first.
_SHELL_KEYS = {
    "planes": ("# of orbit", "Orbits"),
    "satellites_per_plane": ("# of satellites", "Satellites per orbit"),
    "altitude_km": ("Altitude (km)",),
    "inclination_deg": ("Inclination",),
    "phasing": ("Phase shift",),
}
_NUMBER_KEYS = {
    "duration_s": ("Duration (s)",),
    "step_s": ("update_time (s)", "step (s)"),
    "ground.min_elevation_deg": ("antenna_inclination_angle", "antenna elevation angle"),
    "links.satellite.bandwidth_mbps": ('satellite link bandwidth ("X" Gbps)',),
    "links.satellite.loss_percent": ('satellite link loss ("X"% )',),
    "links.ground.bandwidth_mbps": ('sat-ground bandwidth ("X" Gbps)',),
    "links.ground.loss_percent": ('sat-ground loss ("X"% )',),
}
# Settings that StarVeri has one value for.
_FIXED = {
    "Satellite link": "grid",
    "Link policy": "LeastDelay",
    "Handover policy": "instant handover",
}
_WHY_UNUSED = {
    "the altitude sets the period": ("Cycle (s)",),
    "places come from flows and stations": ("GS number",),
    "a place uses one satellite at a time": ("antenna number",),
    "verification needs IPv6": ("IP version",),
    "routes come from the planner": ("Intra-AS routing",),
    "the constellation is one network": ("Inter-AS routing",),
    "everything runs on this host, and logins are never read": (
        *("remote_machine_IP", "remote_machine_username", "remote_machine_password"),
        *('multi-machine ("0" for no, "1" for yes)', "Machines"),
    ),
}
_EQUATORIAL_RADIUS_KM = 6378.137


def translate(config: Any, path: Path) -> Translation:
    """Each key is either used or named in a note. An unused key's value is never looked at."""
    known = {fold(name) for names in (*_SHELL_KEYS.values(), ["Shells"]) for name in names}
    if not isinstance(config, dict) or not known & set(map(fold, config)):
        raise InputError(
            f"{path}: this JSON is not a StarryNet configuration. A scenario is a TOML file, "
            "which can name files of orbits, stations and areas."
        )
    with located(path):
        return _translate(Section(config))


def _translate(top: Section) -> Translation:
    result = Translation("StarryNet")
    result.put("name", *top.take("Name"))
    for ours, theirs in _NUMBER_KEYS.items():
        key, value = top.take(*theirs)
        value = as_number(value)
        if ours.endswith("_mbps") and type(value) in (int, float):
            key, value = f"{key}, in Mbit/s", value * 1000
        result.put(ours, key, value)
    for theirs_alone, only in _FIXED.items():
        key, value = top.take(theirs_alone)
        if value is not None and fold(str(value)) != fold(only):
            raise InputError(f'{key}: {quoted(str(value))} is not supported. Use "{only}".')

    for key, value in list(top.left.items()):
        if fold(key) == fold("Intra-AS routing") and fold(str(value)) == "ospf":
            # StarryNet's files ask for it at any size, and have always run here without it.
            result.document["routing"] = {"protocol": "ospf", "optional": True}
            del top.left[key]

    key, shells = top.take("Shells")
    if shells is None:
        sections = [top]
    elif isinstance(shells, list) and shells and all(isinstance(s, dict) for s in shells):
        sections = [Section(shell, f"{key}[{index}].") for index, shell in enumerate(shells)]
    else:
        raise InputError(f"{key}: this is not a list of shells. Write [{{...}}], with one or more.")
    result.document["shells"] = [_shell(s, index, result) for index, s in enumerate(sections)]
    for section in dict.fromkeys((top, *sections)):
        result.notes += section.unused(_WHY_UNUSED)
    return result


def _shell(section: Section, index: int, result: Translation) -> dict[str, Any]:
    shell = {}
    for ours, theirs in _SHELL_KEYS.items():
        key, value = (section.take if ours == "phasing" else section.take_required)(*theirs)
        result.origins[f"shells[{index}].{ours}"] = key
        if value is not None:
            shell[ours] = as_number(value)
    try:
        blocked = _has_blocked_links(**shell)
    except (TypeError, ArithmeticError, ValueError):
        return shell  # the schema says which value is wrong
    if blocked:
        shell["line_of_sight"] = False
        result.notes.append(
            f"warning: the {shell['planes']} x {shell['satellites_per_plane']} shell has links "
            "that pass through the Earth or its air. They are kept, as in StarryNet "
            "(line_of_sight = false), but no real network could use them."
        )
    return shell


def _has_blocked_links(
    planes: int,
    satellites_per_plane: int,
    altitude_km: float,
    inclination_deg: float,
    phasing: int = 1,
) -> bool:
    """Whether two grid neighbours on circular orbits are ever below each other's horizon."""
    along = math.tau / satellites_per_plane
    node, lead = math.tau / planes, along * phasing / planes
    tilt = math.radians(inclination_deg)
    # The least cosine of the angle between neighbours in adjacent planes, over one orbit.
    half_turn = (1 - math.cos(node)) * math.sin(tilt) ** 2 / 2
    across = (
        (math.cos(node) + half_turn) * math.cos(lead)
        - math.sin(node) * math.cos(tilt) * math.sin(lead)
        - half_turn
    )
    cosine = min(math.cos(along), across if planes > 1 else 1)
    lowest_km = (_EQUATORIAL_RADIUS_KM + altitude_km) * math.sqrt(max(0, 1 + cosine) / 2)
    return lowest_km < _EQUATORIAL_RADIUS_KM + LINK_CLEARANCE_KM
