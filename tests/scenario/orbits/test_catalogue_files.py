import io
import json
import re
from dataclasses import astuple

import networkx as nx
import pytest
from sgp4 import omm

from starveri.errors import InputError
from tests.scenario.orbits.catalogues import (
    as_csv,
    as_json,
    as_kvn,
    as_tle,
    as_xml,
    orbits_of,
    read,
    shell,
)

RECORDS = shell(3, 8, 53, 1500)
TLE, JSON, CSV = as_tle(RECORDS), as_json(RECORDS), as_csv(RECORDS)
XML, KVN = as_xml(RECORDS), as_kvn(RECORDS)
TLE_LINES = TLE.splitlines()


def with_line(number, *replacements):
    return "\n".join([*TLE_LINES[: number - 1], *replacements, *TLE_LINES[number:]])


def with_field(keyword, value):
    return [*RECORDS[:2], RECORDS[2] | {keyword: value}, *RECORDS[3:]]


FORMS = {
    "TLE": TLE,
    "TLE from Windows": ("\ufeff" + TLE.replace("\n", "\r\n")).encode(),
    "TLE in UTF-16": TLE.encode("utf-16"),
    "TLE with a title, blank lines and spaces": "My orbits\n\n" + TLE.replace("\n", "  \n\n "),
    "TLE with numbered names": re.sub(r"(?m)^(\d/)", r"0 \1", TLE),
    "TLE without checksums": "\n".join(line[:68] for line in TLE_LINES),
    "TLE pasted from a page": TLE.replace(" ", "\xa0"),
    "TLE with a fifth decimal": "\n".join(
        line[:68].replace("  53.0000 ", " 53.00000 ") for line in TLE_LINES
    ),
    "TLE with a stray digit at the end": TLE.rstrip() + "0",
    "XML": XML,
    "XML in UTF-16": XML.encode("utf-16"),
    "XML with prefixes": re.sub(r"<(/?)(\w)", r"<\1ndm:\2", XML),
    "KVN": KVN,
    "KVN with units": re.sub(r"(?m)^(INCLINATION.*)", r"\1 [deg]", KVN),
    "KVN with days of the year": KVN.replace("2024-05-19", "2024-140").replace("-05-20", "-141"),
    "JSON": JSON,
    "JSON of strings": json.dumps([{k: str(v) for k, v in r.items()} for r in json.loads(JSON)]),
    "JSON in lower case": JSON.lower(),
    "CSV": CSV,
    "CSV with semicolons and decimal commas": CSV.replace(",", ";").replace(".", ","),
    "CSV with a title and empty rows": "Orbits\n" + CSV.lower().replace("\n", "\n,,\n"),
    "CSV with zones": re.sub(r"(T[\d:.]{15})", r"\1Z", CSV),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_elements_that_were_written(tmp_path, form):
    found = {orbit.name: orbit for orbit in orbits_of(read(tmp_path / "f", FORMS[form])[0])}
    assert len(found) == len(RECORDS)
    for fields in RECORDS:
        _, epoch, *elements = astuple(found[fields["OBJECT_NAME"]])
        assert abs((epoch - epoch.fromisoformat(fields["EPOCH"] + "Z")).total_seconds()) < 0.001
        assert elements == pytest.approx([*list(fields.values())[3:9], fields["BSTAR"]], abs=1e-9)


def test_two_line_sets_are_named_by_their_numbers(tmp_path):
    text = "\n".join(line for line in TLE_LINES if "/" not in line)
    names = {orbit.name for orbit in orbits_of(read(tmp_path / "f", text)[0])}
    assert names == {str(40000 + n) for n in range(24)}


MISTAKES = {
    "line 6: the checksum": with_line(6, TLE_LINES[5].replace("53.0", "54.0")),
    "line 5: this is not in the 69 fixed columns": with_line(5, " ".join(TLE_LINES[4].split())),
    "line 5: expected a TLE's line 1": with_line(5),
    "line 6: expected a TLE's line 2": with_line(6),
    "line 6: this line is of object 40002": with_line(6, TLE_LINES[8]),
    "line 71: the file ends inside": "\n".join(TLE_LINES[:-1]),
    "line 4: INCLINATION is 530": as_csv(with_field("INCLINATION", 530)),
    'line 4: MEAN_MOTION is "fast"': as_csv(with_field("MEAN_MOTION", "fast")),
    'line 4: EPOCH is "33:20.2"': as_csv(with_field("EPOCH", "33:20.2")),
    'line 4: EPOCH is "2024-05-20 13:33"': as_csv(with_field("EPOCH", "2024-05-20 13:33")),
    "line 4: EPHEMERIS_TYPE": as_csv(with_field("EPHEMERIS_TYPE", 4)),
    "line 2: no BSTAR": CSV.replace("BSTAR", "DRAG"),
    'object 3, "0/2": no MEAN_ANOMALY': as_json(with_field("MEAN_ANOMALY", None)),
    'object 3, "0/2": BSTAR is "NaN"': as_json(with_field("BSTAR", float("nan"))),
    'object 3, "0/2": TIME_SYSTEM': as_json(with_field("TIME_SYSTEM", "TAI")),
    "object 25: this is not an OMM record": JSON[:-1] + ", 7]",
    "line 1, column 3: this is not valid JSON": "[{",
    "line 4: no BSTAR": as_xml(with_field("BSTAR", "")),
    "line 25: this is not valid XML": XML[:-20],
    "line 1: a DOCTYPE is not read": '<!DOCTYPE ndm [<!ENTITY a "b">]><ndm>&a;</ndm>',
    "this XML is not OMM": "<kml/>",
    'line 43: MEAN_MOTION is "fast"': as_kvn(with_field("MEAN_MOTION", "fast")),
    "line 25: OBJECT_NAME is given twice": KVN.replace("CCSDS_OMM_VERS = 2.0\n", "").replace(
        "C", "\nC", 1
    ),
    'line 10: "INCLINATION 53" is not': KVN.replace("INCLINATION    =", "INCLINATION", 1),
    "the catalogue lists no objects": "[]",
    "line 1: this is not a catalogue": "No GP data found",
    "every object is debris": TLE.replace("/", " DEB "),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_with_its_file_and_place(tmp_path, message):
    with pytest.raises(InputError, match=re.escape(f"orbits.txt: {message}")):
        read(tmp_path / "orbits.txt", MISTAKES[message])


def test_of_repeated_objects_the_newest_elements_count(tmp_path):
    newer = json.loads(JSON)
    older = [fields | {"EPOCH": "2023-01-01T00:00:00"} for fields in newer[:5]]
    found, notes = read(tmp_path / "f", json.dumps(newer + older))
    assert found == read(tmp_path / "f", JSON)[0]
    assert "5 listed again" in notes[0]


def test_the_tests_xml_is_what_sgp4_takes_for_omm():
    assert [f["OBJECT_NAME"] for f in omm.parse_xml(io.StringIO(XML))][:2] == ["0/0", "0/1"]


def test_hypatias_form_keeps_its_ids_and_has_its_grid(tmp_path):
    records = shell(6, 9, 53, 1500)
    found, (note,) = read(tmp_path / "tles.txt", "6 9\n" + as_tle(records))
    assert [orbit.name for orbit in found.orbits] == [f["OBJECT_NAME"] for f in records]
    torus = nx.grid_2d_graph(6, 9, periodic=True)
    assert {*found.links} == {tuple(sorted(9 * p + s for p, s in edge)) for edge in torus.edges}
    assert "keep their ids" in note


def test_a_first_line_that_miscounts_is_passed_over_with_a_note(tmp_path):
    found, notes = read(tmp_path / "tles.txt", "5 5\n" + TLE)
    assert found.size == 24 and "says 5 planes of 5, but it has 24" in notes[0]
