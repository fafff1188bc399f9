"""Tells a map file's format from its content, and opens archives."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from starveri.errors import InputError
from starveri.scenario.features import geojson, kml
from starveri.scenario.features.feature import Feature
from starveri.scenario.formats.archives import is_zip, unpacked
from starveri.scenario.formats.markup import is_xml
from starveri.scenario.formats.text import as_text, parse_json, read_bytes

_SHAPEFILE = b"\0\0\x27\x0a"
_LAYERS = ".kml", ".shp", ".geojson"
_BESIDE_SHAPES = ".prj", ".dbf", ".cpg"
_ARCHIVES = ".zip", ".kmz"
_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w-]{1,40})""")


def is_binary(data: bytes) -> bool:
    """Whether it can be a map file, but no table or JSON. A spreadsheet is a zip archive too."""
    is_sheet = b"[Content_Types].xml" in data or b"vnd.oasis.opendocument" in data
    return (is_zip(data) and not is_sheet) or data.startswith(_SHAPEFILE)


def features_in(data: bytes, path: Path, notes: list[str], needs_names: bool) -> Iterator[Feature]:
    if is_zip(data):
        return _in_archive(data, path, notes, needs_names)
    if data.startswith(_SHAPEFILE):
        names = [path.with_suffix(e) for end in _BESIDE_SHAPES for e in (end, end.upper())]
        wanted = (name for name in names if needs_names or name.suffix.lower() == ".prj")
        parts = {name.suffix.lower(): read_bytes(name) for name in wanted if name.is_file()}
        return _in_shapefile(parts | {".shp": data}, path)
    return _in_text(data, path, notes, needs_names)


def _in_archive(data: bytes, path: Path, notes: list[str], needs_names: bool) -> Iterator[Feature]:
    beside = _BESIDE_SHAPES if needs_names else (".prj",)
    files = unpacked(data, path, (*_LAYERS, *beside, *_ARCHIVES))
    layers = [name for name in files if name.lower().endswith(_LAYERS)]
    if any(name.lower().endswith(_ARCHIVES) for name in files):
        raise InputError(f"{path}: this archive holds another. Unpack it, and name that one.")
    if not layers:
        raise InputError(
            f"{path}: this zip archive has no .kml, .shp or .geojson file. Unpack it, and name "
            "the file that you mean."
        )
    if len(layers) > 1:
        notes.append(f"{path.name}: all its {len(layers)} layers were read as one.")
    by_lower_name = {name.lower(): content for name, content in files.items()}
    for name in layers:
        inner = Path(f"{path}, {name}")
        if name.lower().endswith(".shp"):
            parts = {end: by_lower_name.get(name.lower()[:-4] + end) for end in beside}
            there = {end: content for end, content in parts.items() if content}
            yield from _in_shapefile(there | {".shp": files[name]}, inner)
        else:
            yield from _in_text(files[name], inner, notes, needs_names, layers)


def _in_shapefile(parts: dict[str, bytes], path: Path) -> Iterator[Feature]:
    from starveri.scenario.features import shapefiles  # its library is slow to import

    return shapefiles.features(parts, path)


def _in_text(
    data: bytes, path: Path, notes: list[str], needs_names: bool, packed_with: Collection[str] = ()
) -> Iterator[Feature]:
    if not data.isascii() and (declared := _ENCODING.match(data)):
        with suppress(LookupError, ValueError):
            if not (encoding := declared[1].decode().lower()).startswith(("utf", "puny", "idna")):
                data = data.decode(encoding).encode()
    text = as_text(data, path, notes, only_ascii_matters=not needs_names)
    if is_xml(text):
        return kml.features(text, path, packed_with)
    if not text.lstrip().startswith(("{", "[")):
        raise InputError(
            f"{path}: line 1: this is not valid JSON, KML or a shapefile. Export it as one of them."
        )
    return geojson.features(parse_json(text, path), path)
