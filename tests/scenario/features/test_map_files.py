import random
import re
import struct
import zipfile

import pytest
import shapely

from starveri.errors import InputError
from starveri.scenario.areas.files import read_polygons
from starveri.scenario.ground.stations import read_stations
from starveri.scenario.model import Place
from tests.scenario.features.map_files import (
    AREA_KML,
    BOX,
    POINTS_GEOJSON,
    POINTS_KML,
    kml,
    kml_polygon,
    shapefile_parts,
    zipped,
)

SHAPES = shapefile_parts()
SHP = SHAPES["a.shp"]
LINK = "<NetworkLink><Link><href>{}</href></Link></NetworkLink>"
AREAS = {
    "KML": AREA_KML,
    "KML in UTF-16": AREA_KML.encode("utf-16"),
    "KML in Shift JIS": AREA_KML.replace("All", "表").replace("UTF-8", "Shift_JIS").encode("sjis"),
    "KML after blank lines": "\n\n" + AREA_KML,
    "KML with spaces after commas": AREA_KML.replace(",", ", "),
    "KMZ": zipped({"doc.kml": AREA_KML, "files/icon.png": b"\x89PNG"}),
    "KMZ of layers": zipped({"doc.kml": kml(LINK.format("l/a.kml")), "l/a.kml": AREA_KML}),
    "a zipped shapefile": zipped(SHAPES),
    "one from a Mac": zipped({f"in/{n.upper()}": c for n, c in SHAPES.items()} | {"._a.shp": "?"}),
    "a bare shapefile": SHP,
}


@pytest.mark.parametrize("form", AREAS)
def test_every_form_gives_the_box_without_its_lake_and_with_the_island(write, form):
    lake = shapely.box(27, 24, 33, 29) - shapely.box(29, 26, 31, 27)
    assert read_polygons(write(AREAS[form], "area"), []).equals(shapely.box(25, 22, 35, 31) - lake)


@pytest.mark.parametrize(
    "content",
    [POINTS_GEOJSON, POINTS_KML, zipped({"doc.kml": POINTS_KML}), zipped(shapefile_parts(True))],
    ids=["GeoJSON", "KML", "KMZ", "shapefile"],
)
def test_points_are_stations(write, content):
    expected = Place("Accra", 5.6, -0.19), Place("São Paulo", -23.55, -46.63, 760)
    assert read_stations(write(content, "stations")) == expected


def understated(archive):
    """Both of an archive's records claim that its one file has 1,000 bytes."""
    changed = bytearray(archive)
    for at in (22, archive.rindex(b"PK\1\2") + 24):
        struct.pack_into("<I", changed, at, 1000)
    return bytes(changed)


BOMB = zipped({"doc.kml": b" " * (65 << 20)})
LAUGHS = "".join(f'<!ENTITY a{n + 1} "{10 * f"&a{n};"}">' for n in range(12))
MISTAKES = {
    "a DOCTYPE is not read": f'<!DOCTYPE kml [<!ENTITY a0 "x">{LAUGHS}]><kml>&a12;</kml>',
    "doc.kml: line 1: a DOCTYPE": zipped(
        {"doc.kml": '<!DOCTYPE k [<!ENTITY e SYSTEM "area">]><kml>&e;</kml>'.encode("utf-16")}
    ),
    "nested more than 100 deep": kml("<Folder>" * 100_000),
    "the limit is 5,000,000 XML tags": kml("<a/>" * 5_000_000),
    "over the limit of 64 MiB": BOMB,
    "or 1,000 files": zipped({f"{n}.kml": "" for n in range(1001)}),
    "is damaged, or needs a password": understated(BOMB),
    "packed in an unusual way": zipped({"doc.kml": AREA_KML}, zipfile.ZIP_BZIP2),
    "this archive holds another": zipped({"doc.kml": AREA_KML, "more.kmz": BOMB}),
    "has no .kml, .shp or .geojson": zipped({"a.gpkg": ""}),
    "links are not followed": AREA_KML.replace("<Folder>", "<Folder>" + LINK.format("b.kml")),
    "line 3: this is not valid XML": kml("<Placemark>")[:-28],
    'this XML is "gpx"': "<gpx/>",
    'line 3: "25;22,0" is not a position': kml(kml_polygon(BOX).replace("25,22", "25;22")),
    "line 3: ring[0][0]: [25.0, 122.0] is not": kml(kml_polygon(BOX).replace(",22", ",122")),
    "no polygon in it": POINTS_KML,
    "a.shp: its coordinates are not degrees": zipped(shapefile_parts(projection='PROJCS["UTM"]')),
    "cut short or damaged": SHP[:-16],
    "this shapefile is cut short": SHP[:148] + b"\xff\xff\xff\x7f" + SHP[152:],
    "not valid JSON, KML or a shapefile": "25,22\n35,22\n",
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_or_a_bomb_is_refused_with_its_place(write, message):
    path = write(MISTAKES[message], "area")
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}.*{re.escape(message)}"):
        read_polygons(path, [])


def test_the_limit_of_points_holds_across_an_archives_layers(write, monkeypatch):
    monkeypatch.setattr("starveri.scenario.areas.files.MAX_AREA_POINTS", 20)
    assert not read_polygons(write(zipped({"a.kml": AREA_KML}), "one"), []).is_empty
    with pytest.raises(InputError, match="the limit is 20 points"):
        read_polygons(write(zipped({"a.kml": AREA_KML, "b.kml": AREA_KML}), "two"), [])


@pytest.mark.parametrize("whole", [SHP, AREAS["KMZ"], AREAS["a zipped shapefile"]], ids=len)
def test_damage_to_any_byte_raises_nothing_but_a_message(write, whole):
    dice, refused = random.Random(0), 0
    for at in range(len(whole)):
        try:
            read_polygons(write(whole[:at] + dice.randbytes(1) + whole[at + 1 :], "area"), [])
        except InputError:
            refused += 1
    assert refused > 20
