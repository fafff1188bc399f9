"""Writes the same shapes in each format of map tools."""

import io
import json
import zipfile

import shapefile

# Clockwise, as a shapefile has outer rings: a box with a lake, and an island in the lake.
BOX = [[25, 22], [25, 31], [35, 31], [35, 22], [25, 22]]
LAKE = [[27, 24], [33, 24], [33, 29], [27, 29], [27, 24]]
ISLAND = [[29, 26], [29, 27], [31, 27], [31, 26], [29, 26]]
POINTS = {"Accra": [-0.19, 5.6, 0], "São Paulo": [-46.63, -23.55, 760]}
WGS_84 = (
    'GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],'
    'PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]'
)


def kml(body):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2">'
        f"<Document><name>All</name><Folder>\n{body}\n</Folder></Document></kml>"
    )


def kml_polygon(outer, *holes):
    def ring(side, points):
        text = "\n".join(f"{lon},{lat},0" for lon, lat in points)
        return f"<{side}><LinearRing><coordinates>{text}</coordinates></LinearRing></{side}>"

    inner = "".join(ring("innerBoundaryIs", hole) for hole in holes)
    return f"<Polygon>{ring('outerBoundaryIs', outer)}{inner}</Polygon>"


AREA_KML = kml(
    f"<Placemark><MultiGeometry>{kml_polygon(BOX, LAKE)}{kml_polygon(ISLAND)}</MultiGeometry>"
    "</Placemark>"
)
POINTS_KML = kml(
    "".join(
        f"<Placemark><name>{name}</name><Point><coordinates>{lon},{lat},{height}</coordinates>"
        "</Point></Placemark>\n"
        for name, (lon, lat, height) in POINTS.items()
    )
)
POINTS_GEOJSON = json.dumps(
    {
        "type": "FeatureCollection",
        "features": [
            {
                "type": "Feature",
                "properties": {"Name": name},
                "geometry": {"type": "Point", "coordinates": position},
            }
            for name, position in POINTS.items()
        ],
    }
)


def shapefile_parts(of_points=False, projection=WGS_84):
    parts = {ending: io.BytesIO() for ending in ("shp", "shx", "dbf")}
    with shapefile.Writer(**parts) as writer:
        writer.field("NAME", "C")
        for name, position in POINTS.items() if of_points else [("Box", None)]:
            writer.pointz(*position) if position else writer.poly([BOX, LAKE, ISLAND])
            writer.record(name)
    return {f"a.{end}": part.getvalue() for end, part in parts.items()} | {"a.prj": projection}


def zipped(files, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()
