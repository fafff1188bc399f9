import json
import re

import pytest

from starveri.errors import InputError
from starveri.scenario.ground.flows import read_flows
from starveri.scenario.ground.places import PlaceRegistry
from starveri.scenario.ground.stations import read_stations
from starveri.scenario.model import Flow, Place
from tests.scenario.formats.saving import however_saved

SAO_PAULO, ROLETTE = Place("São Paulo", -23.5, -46.75, 760), Place("Rolette, ND", 48.5, -99.25)
CSV = 'name,lat,lon,elevation_m\nSão Paulo,-23.5,-46.75,760\n"Rolette, ND",48.5,-99.25,0\n'
HYPATIA = '0,São Paulo,-23.5,-46.75,760\n1,"Rolette, ND",48.5,-99.25,0\n'
ENTRIES = [
    {"town": "São Paulo", "lat": -23.5, "lng": -46.75, "altitude": 760},
    {"Name": "Rolette, ND", "Latitude": "48,5", "LONGITUDE": -99.25, "links": []},
]
GATEWAYS = json.dumps(dict(zip("ab", ENTRIES, strict=True)), indent=1, ensure_ascii=False)
PAIRS = 'src,dst\nSão Paulo,"Rolette, ND"\n'


@however_saved
@pytest.mark.parametrize("text", [CSV, HYPATIA, GATEWAYS], ids=["csv", "hypatia", "json"])
def test_stations_are_the_same_however_they_were_saved(write, save, text):
    assert read_stations(write(save(text))) == (SAO_PAULO, ROLETTE)


@pytest.mark.parametrize(
    "text",
    [
        "name;lat;lon;alt\nSão Paulo;-23,5;-46,75;760\nRolette, ND;48,5;-99,25;\n",
        "sep=;\nname;lat;lon;alt\nSão Paulo;-23,5;-46,75;760 m\n;;;\nRolette, ND;48,5;-99,25\n",
        "LNG\tLatitude\tCity\tAlt (km)\n-46.75\t-23.5\tSão Paulo\t.76\n-99.25\t48.5\tRolette, ND",
        "Our stations, March\n,,,\n" + CSV.replace(",", " , ").replace("Rolette ,", "Rolette,"),
        CSV.replace("-23.5,-46.75", '"-23,5","\u221246,75"'),
        CSV.replace("-23.5,-46.75", "23° 30' S,46.75W"),
        CSV.replace("-99.25", "260.75"),
        CSV + "# and once more\n" + CSV,
        "Cities\n0;São Paulo;-23,5;-46,75;760\n1;Rolette, ND;48,5;-99,25;0\n",
        HYPATIA.replace("\n", ",1.0,2.0,3.0\n"),
        json.dumps(ENTRIES),
        json.dumps({"version": 1, "stations": ENTRIES}),
    ],
)
def test_stations_are_the_same_however_they_were_laid_out(write, text):
    assert read_stations(write(text)) == (SAO_PAULO, ROLETTE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,lat,lon\nA,38,7,-9,1\n", "line 2: 5 cells, but the table has 3 columns"),
        ("name,lat,lon,lng\nA,1,2,3\n", 'line 1: both "lon" and "lng"'),
        ("name,lat,lon\n\nA,1,2\nB,nan,2\n", 'line 4: lat is "nan"'),
        ("name,lat,lon\nA,1\n", "line 2: lon is empty"),
        ("name,lat,lon\nA,139.7,35.7\n", "line 2: the latitude 139.7"),
        ("name,lat,lon\nA,-5 S,2\n", 'line 2: lat is "-5 S"'),
        ("name,lat,lon\nA,5 E,2 N\n", 'line 2: lat is "5 E"'),
        ('name,lat,lon\n"A,1,2\nB,3,4\n', "line 2: the row cannot be split"),
        ("name;lat;lon;alt\nA;1,5;2,5;1.500\n", "line 2: the elevation"),
        ("name,lat,lon,alt\n38.72,-9.14,0\n", "Check for a missing cell"),
        ("name,lat,lon\nA,1,2\nTotal,1,2\n", 'line 3: "Total" looks like a summary row'),
        ("A,1,2\nB,3,4\n", "Add a header such as name,lat,lon"),
        ("0,A,1,2,0\n1,2,3,0\n", "line 2: this is not id,name,lat,lon,elevation"),
        ("name,lat,lon\n", "no stations"),
        ('{"a": {"town": "A", "lat": 1}}', 'entry "a": it has no lat and lon'),
        ('{"a": {"lat": 1, "lat": 2, "lon": 3}}', 'the key "lat" has two values'),
        ('[{"lat": 1,\n"lon": 2,}]', "line 2, column"),
        (
            "name,lat,lon\n\u041c\u0438\u043d\u0441\u043a,55,37\n".encode("cp1251"),
            "line 2: .* which code page",
        ),
        ("name,lat,lon\nŁódź,51,19\nWrocław,51,17".encode("cp1250"), "which code page"),
        (b"name,lat,lon\n\xe9,1,2\n" + "é,3,4".encode(), "line 2: the text is not valid UTF-8"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_line(write, content, message):
    path = write(content)
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}: .*{message}"):
        read_stations(path)


def test_a_guessed_code_page_is_reported(write):
    notes = []
    read_stations(write(CSV.encode("cp1252")), notes)
    assert len(notes) == 1
    assert re.search("Windows-1252.*line 2.*São Paulo", notes[0])


def test_a_disabled_gateway_is_left_out_and_counted(write):
    notes = []
    path = write(json.dumps([ENTRIES[0], ENTRIES[1] | {"enabled": False}]))
    assert read_stations(path, notes) == (SAO_PAULO,)
    assert "1 stations are not enabled" in notes[0]


def test_hypatias_lists_load(shared_data):
    stations = read_stations(shared_data / "ground/cities-top-100.basic.txt")
    assert (len(stations), stations[3]) == (100, Place("São-Paulo", -23.5475, -46.63611))
    ends = read_stations(shared_data / "hypatia/manila-dalian.ground-stations.txt")
    assert ends == (stations[17], stations[85])


def test_every_starlink_gateway_loads(shared_data):
    path = shared_data / "ground/starlink-gateways.json"
    expected = [(g["lat"], g["lng"]) for g in json.loads(path.read_bytes()).values()]
    assert [(place.lat_deg, place.lon_deg) for place in read_stations(path)] == expected
    assert len(expected) == 165


@however_saved
def test_flows_are_the_same_however_they_were_saved(write, save):
    flows = read_flows(write(save(PAIRS)), PlaceRegistry([SAO_PAULO, ROLETTE]))
    assert flows == (Flow(SAO_PAULO, ROLETTE),)


@pytest.mark.parametrize(
    "text",
    [
        "Pairs\n\n Destination ; SOURCE ;note\n rolette, nd ; sao paulo ;x\n;;\n",
        "from;to;to_latitude;to_lng\nSão Paulo;Rolette, ND;48,5;-99,25\n",
    ],
)
def test_flows_are_the_same_however_they_were_laid_out(write, text):
    assert read_flows(write(text), PlaceRegistry([SAO_PAULO, ROLETTE])) == (
        Flow(SAO_PAULO, ROLETTE),
    )


def test_flows_may_be_coordinates_alone_or_cities_with_countries(write):
    (flow,) = read_flows(write("src_lat,src_lon,dst_lat,dst_lon\n1,2,-1,2\n"))
    assert (flow.src.lat_deg, flow.dst.lat_deg) == (1, -1)
    (flow,) = read_flows(write("src,src_country,dst,dst_country\nParis,US,Paris,FR\n"))
    assert (round(flow.src.lon_deg), round(flow.dst.lon_deg)) == (-96, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Lisbon,Mumbai\n", "Add the header src,dst"),
        ("src,dst\nLisbon,Paris, US\n", "line 2: 3 cells"),
        ("src,dst\nLisbon,Delhi\nLisbon,\n", "line 3: dst is empty"),
        ("src,dst,dst_lat\nLisbon,A,5\n", "line 2: dst_lon is empty"),
        ("src,dst\nLisbon,Mumbay\n", 'line 2: no city is called "Mumbay"'),
    ],
)
def test_a_wrong_pair_is_refused_with_its_line(write, text, message):
    with pytest.raises(InputError, match=message):
        read_flows(write(text))


def test_tables_past_the_limit_are_refused_before_any_row_is_looked_at(write):
    with pytest.raises(InputError, match="limit for a table is 1,100,000 lines"):
        read_flows(write("src,dst" + "\n" * 2_000_000))
    rows = 100_001
    with pytest.raises(InputError, match="limit is 100,000 flows"):
        read_flows(write("src,dst\n" + "Nowhere,Mumbai\n" * rows))
    with pytest.raises(InputError, match="limit is 100,000 stations"):
        read_stations(write("name,lat,lon\n" + "A,no,2\n" * rows))
