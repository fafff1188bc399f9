"""Writes catalogues whose shells and planes are known."""

import csv
import io
import json
import math
from datetime import UTC, datetime, timedelta

import numpy as np
from sgp4 import exporter, omm
from sgp4.api import Satrec

from starveri.scenario.orbits.catalogue import read_catalogue_shell

EPOCH = datetime(2024, 5, 20, 12, tzinfo=UTC)


def record(name, inclination_deg, altitude_km, node_deg, phase_deg, age_days=0.0):
    """The OMM record, made `age_days` earlier, of a satellite that is at this spot at EPOCH."""
    fields = {
        "OBJECT_NAME": name,
        "OBJECT_ID": "2020-001A",
        "EPOCH": f"{EPOCH - timedelta(days=age_days):%Y-%m-%dT%H:%M:%S.%f}",
        "MEAN_MOTION": round(math.sqrt(398600.8 / (6378.135 + altitude_km) ** 3) * 13750.987, 8),
        "ECCENTRICITY": 0.0001,
        "INCLINATION": inclination_deg,
        "RA_OF_ASC_NODE": 0.0,
        "ARG_OF_PERICENTER": 90.0,
        "MEAN_ANOMALY": 0.0,
        "EPHEMERIS_TYPE": 0,
        "CLASSIFICATION_TYPE": "U",
        "NORAD_CAT_ID": 0,
        "ELEMENT_SET_NO": 999,
        "REV_AT_EPOCH": 1,
        "BSTAR": 0.00001,
        "MEAN_MOTION_DOT": 0,
        "MEAN_MOTION_DDOT": 0,
    }
    rates, age_minutes = _satrec(fields), age_days * 1440
    node_deg -= math.degrees(rates.nodedot * age_minutes)
    phase_deg -= math.degrees((rates.mdot + rates.argpdot) * age_minutes) + 90
    return fields | {
        "RA_OF_ASC_NODE": round(node_deg % 360, 4),
        "MEAN_ANOMALY": round(phase_deg % 360, 4),
    }


def shell(planes, slots, inclination_deg, altitude_km, *, spread_deg=360, missing=0.0, seed=0):
    """Named "plane/slot", with errors in position, and epochs up to two days apart."""
    random = np.random.default_rng(seed)
    return [
        record(
            f"{plane}/{slot}",
            inclination_deg,
            altitude_km + random.normal(0, 0.02),
            spread_deg * plane / planes + random.normal(0, 0.08),
            360 * (slot + plane % 2 / 2) / slots + random.normal(0, 0.2),
            age_days=random.uniform(-1, 1),
        )
        for plane in range(planes)
        for slot in range(slots)
        if random.random() >= missing
    ]


def _satrec(fields):
    satellite = Satrec()
    omm.initialize(satellite, fields)
    return satellite


def _numbered(records):
    return [fields | {"NORAD_CAT_ID": 40000 + n} for n, fields in enumerate(records)]


def as_json(records):
    return json.dumps(_numbered(records))


def as_csv(records):
    text = io.StringIO()
    writer = csv.DictWriter(text, records[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(_numbered(records))
    return text.getvalue()


def as_tle(records):
    return "".join(
        "{}\n{}\n{}\n".format(fields["OBJECT_NAME"], *exporter.export_tle(_satrec(fields)))
        for fields in _numbered(records)
    )


def as_xml(records):
    """Laid out as CelesTrak's."""

    def tags(fields, *keywords):
        return "".join(f"<{k}>{fields[k]}</{k}>" for k in keywords)

    messages = [
        '<omm id="CCSDS_OMM_VERS" version="2.0"><header><CREATION_DATE/></header><body><segment>'
        f"<metadata>{tags(fields, *[*fields][:2])}<REF_FRAME>TEME</REF_FRAME></metadata><data>"
        f"<meanElements>{tags(fields, *[*fields][2:9])}</meanElements>"
        f"<tleParameters>{tags(fields, *[*fields][9:])}</tleParameters>"
        "</data></segment></body></omm>"
        for fields in _numbered(records)
    ]
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?><ndm>', *messages, "</ndm>"])


def as_kvn(records):
    return "".join(
        "CCSDS_OMM_VERS = 2.0\nCREATION_DATE  =\nCOMMENT made up\n\n"
        + "".join(f"{keyword:14} = {value}\n" for keyword, value in fields.items())
        for fields in _numbered(records)
    )


def read(path, content=None, inclination_deg=None, altitude_km=None, start=None, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_catalogue_shell(
        path, inclination_deg=inclination_deg, altitude_km=altitude_km, start=start, **options
    )


def orbits_of(found):
    return [orbit for plane in found.orbits_by_plane for orbit in plane]
