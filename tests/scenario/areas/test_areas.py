import json
import re

import numpy as np
import pytest
import shapely
from shapely import box
from shapely.affinity import translate
from shapely.geometry import shape

from starveri.errors import InputError
from starveri.scenario.areas.risk_areas import country_area, geojson_area
from starveri.scenario.atlas.countries import countries
from tests.scenario.formats.saving import however_saved

WORLD = box(-180, -90, 180, 90)


def ring(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def parallel(lat, first=-180):
    return [[(first + 30 * step + 180) % 360 - 180, lat] for step in range(13)]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


@pytest.fixture
def read(write):
    def read_area(document, notes=None):
        area = geojson_area(write(json.dumps(document), "a.geojson"), notes).shape
        assert area.is_valid and WORLD.covers(area)
        assert area.geom_type in ("Polygon", "MultiPolygon")
        return area

    return read_area


ACROSS = box(170, 0, 180, 10) | box(-180, 0, -170, 10)
CASES = {
    "box": ([ring(0, 0, 4, 2)], box(0, 0, 4, 2)),
    "unclosed": ([ring(0, 0, 4, 2)[:-1]], box(0, 0, 4, 2)),
    "heights": ([[[*point, 9] for point in ring(0, 0, 4, 2)]], box(0, 0, 4, 2)),
    "hole": ([ring(0, 0, 9, 9), ring(1, 1, 2, 2)], box(0, 0, 9, 9) - box(1, 1, 2, 2)),
    "uncut": ([ring(170, 0, -170, 10)], ACROSS),
    "past-180": ([ring(170, 0, 190, 10)], ACROSS),
    "both-180s": (
        [[[170, 0], [180, 0], [-180, 0], [-170, 0], [-170, 10], [-180, 10], [180, 10], [170, 10]]],
        ACROSS,
    ),
    "0-to-360": ([ring(350, 0, 10, 10)], box(-10, 0, 10, 10)),
    "uncut-hole": (
        [ring(170, 0, -170, 10), ring(-175, 2, 175, 4)],
        ACROSS - box(175, 2, 180, 4) - box(-180, 2, -175, 4),
    ),
    "wide": ([ring(-100, 0, 100, 10)], box(-100, 0, 100, 10)),
    "wide-from-180": ([ring(-180, 0, 120, 10)], box(-180, 0, 120, 10)),
    "band": ([ring(-180, -5, 180, 5)], box(-180, -5, 180, 5)),
    "world": ([ring(-180, -90, 180, 90)], WORLD),
    "cut-cap": ([[*parallel(70)[:-1], [180, 70], [180, 90], [-180, 90]]], box(-180, 70, 180, 90)),
    "sector": ([ring(-170, 80, 170, 90)], box(170, 80, 180, 90) | box(-180, 80, -170, 90)),
    "north-pole": ([parallel(70, 15)], box(-180, 70, 180, 90)),
    "south-pole": ([parallel(-60)], box(-180, -90, 180, -60)),
    "pole-to-180": ([[*parallel(70)[:-1], [180, 70]]], box(-180, 70, 180, 90)),
    "pole-in-hole": ([parallel(60, 7.3), parallel(80, 100.1)], box(-180, 60, 180, 80)),
}


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("rings", "expected"), CASES.values(), ids=CASES)
def test_rings_enclose_the_same_in_either_direction(read, rings, expected, direction):
    area = read(polygon(*(points[::direction] for points in rings)))
    assert (area ^ expected).area < 1e-6


def test_a_random_polygon_keeps_its_shape_across_the_meridian(read):
    random = np.random.default_rng(1)
    for _ in range(50):
        angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
        points = np.c_[np.cos(angles), np.sin(angles)] * random.uniform(2, 30, (12, 1))
        lon = random.uniform(160, 200)
        wrapped = np.c_[(points[:, 0] + lon + 180) % 360 - 180, points[:, 1]]
        area = read(polygon(wrapped.tolist()))
        back = translate(area, -lon) | translate(area, 360 - lon)
        assert ((back & box(-40, -40, 40, 40)) ^ shapely.Polygon(points)).area < 1e-5


def test_a_random_ring_around_a_pole_holds_what_is_north_of_it_in_one_piece(read):
    random = np.random.default_rng(2)
    for _ in range(50):
        lon = (np.arange(12) * 30 + random.uniform(0, 360)) % 360 - 180
        lat = random.uniform(50, 85, 12)
        area = read(polygon(np.c_[lon, lat].tolist()))
        x, y = random.uniform(-180, 180, 200), random.uniform(-90, 90, 200)
        assert (shapely.contains_xy(area, x, y) == (y > np.interp(x, lon, lat, period=360))).all()
        assert area.geom_type == "Polygon"


def test_all_polygons_of_nested_collections_are_united_and_the_rest_is_named(read):
    parts = {"type": "MultiPolygon", "coordinates": [[ring(0, 0, 2, 2)], [ring(1, 0, 3, 2)], []]}
    inner = [parts, polygon(ring(5, 5, 6, 6)), {"type": "Point", "coordinates": [9, 9]}]
    features = [
        {"type": "Feature", "geometry": None},
        {"type": "Feature", "geometry": {"type": "GeometryCollection", "geometries": inner}},
    ]
    notes = []
    area = read({"type": "FeatureCollection", "features": features}, notes)
    assert area.equals(box(0, 0, 3, 2) | box(5, 5, 6, 6))
    assert notes == ["a.geojson: its points and lines enclose nothing, and were left out."]


@pytest.mark.parametrize(
    ("points", "doubt"),
    [
        (ring(170, 0, -170, 10), "crossing the 180th meridian"),
        (ring(-100, 0, 100, 10), "the long way round"),
        (parallel(-60), "South Pole"),
        ([[0, 0], [2, 2], [2, 0], [0, 2]], "crosses itself"),
    ],
)
def test_a_reading_that_could_be_wrong_is_reported(read, points, doubt):
    notes = []
    read(polygon(points), notes)
    assert len(notes) == 1 and doubt in notes[0]


@however_saved
def test_geojson_is_the_same_however_it_was_saved(write, save):
    text = json.dumps(polygon(ring(0, 0, 4, 2)) | {"name": "Zoné"}, indent=1, ensure_ascii=False)
    assert geojson_area(write(save(text), "a.geojson")).shape.equals(box(0, 0, 4, 2))


def test_properties_in_any_code_page_do_not_matter(write):
    text = json.dumps({"name": "表示ソ連"} | polygon(ring(0, 0, 4, 2)), ensure_ascii=False)
    assert geojson_area(write(text.encode("cp932"), "a.geojson")).shape.equals(box(0, 0, 4, 2))


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([], "type is missing"),
        ({"type": "Topology"}, '"Topology" is not a GeoJSON type'),
        ({"type": "Point", "coordinates": [1, 2]}, "use circle"),
        (polygon(), "no polygon in it encloses anything"),
        (polygon([[0, 0], [1, 1], [2, 2]]), "no polygon in it encloses anything"),
        (polygon(ring(30, 120, 31, 121)), "coordinates[0][0]: [30, 120] is not on Earth"),
        (polygon(ring(0, 0, float("nan"), 1)), "is not on Earth"),
        (polygon(*ring(0, 0, 1, 1)), "depth of the brackets"),
        (polygon(ring(0, 0, 1, 1), ring(5, 5, 6, 6)), "Write separate parts as a MultiPolygon"),
    ],
)
def test_wrong_geojson_is_refused_with_the_place_and_the_fix(read, document, message):
    with pytest.raises(InputError, match=f"a.geojson: .*{re.escape(message)}"):
        read(document)


@pytest.mark.parametrize(
    ("name", "overlap"), [("egypt", 0.95), ("north-korea", 0.8), ("russia", 0.95), ("fiji", 0.5)]
)
def test_other_projects_outlines_load_and_agree_with_ours(shared_data, name, overlap):
    path = shared_data / f"areas/{name}.geojson"
    theirs, ours = geojson_area(path).shape, country_area(name).shape
    drawn = shape(json.loads(path.read_text())["features"][0]["geometry"])
    assert theirs.area == pytest.approx(drawn.area)
    assert (theirs & ours).area / (theirs | ours).area > overlap


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("eg", "Egypt"),
        ("PRK", "North Korea"),
        (" north  KOREA", "North Korea"),
        ("cote d'ivoire", "Ivory Coast"),
        ("UK", "United Kingdom"),
        ("NO", "Norway"),
        ("NA", "Namibia"),
    ],
)
def test_a_country_is_found_by_name_or_code(text, name):
    assert country_area(text).name == name


def test_a_name_that_fits_two_countries_offers_both():
    with pytest.raises(InputError, match='"North Korea" or "South Korea"'):
        country_area("Korea")


def test_every_shipped_outline_is_valid_and_on_the_map():
    outlines = {country.names[0]: country.outline() for country in countries()}
    assert len(outlines) > 240
    assert [n for n, area in outlines.items() if not (area.is_valid and WORLD.covers(area))] == []
