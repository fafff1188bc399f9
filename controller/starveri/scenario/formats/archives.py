"""Zip archives, read in memory and no further than a plain file would be."""

import io
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_ARCHIVE_FILES, MAX_FILE_BYTES
from starveri.scenario.formats.names import printable, quoted

# For the other methods, Python unpacks all that it has read before it looks at the size.
_METHODS = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError, RuntimeError, ValueError


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def unpacked(data: bytes, path: Path, suffixes: Collection[str]) -> dict[str, bytes]:
    """The archive's files that have one of those endings, by name."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            wanted = [each for each in archive.infolist() if _is_wanted(each.filename, suffixes)]
            _check(wanted, path)
            # A stated size can lie. With this, no more is unpacked, and the checksum then fails.
            return {printable(e.filename): archive.open(e).read(e.file_size + 1) for e in wanted}
    except _DAMAGE:
        raise InputError(
            f"{path}: this zip archive is damaged, or needs a password. Pack it again; if it is a "
            "spreadsheet, save the sheet as CSV."
        ) from None


def _is_wanted(name: str, suffixes: Collection[str]) -> bool:
    file = PurePosixPath(name.replace("\\", "/"))
    return file.suffix.lower() in suffixes and not file.name.startswith("._")  # macOS adds those


def _check(files: list[zipfile.ZipInfo], path: Path) -> None:
    if len(files) > MAX_ARCHIVE_FILES or sum(file.file_size for file in files) > MAX_FILE_BYTES:
        raise InputError(
            f"{path}: unpacked, this is over the limit of {MAX_FILE_BYTES >> 20} MiB or "
            f"{MAX_ARCHIVE_FILES:,} files. Leave out what the scenario does not need."
        )
    if len({file.filename for file in files}) < len(files):
        raise InputError(f"{path}: two files in this archive have one name. Pack it again.")
    for file in files:
        if file.compress_type not in _METHODS:
            raise InputError(
                f"{path}: {quoted(file.filename)} is packed in an unusual way. Unpack it, or pack "
                "it again with plain zip."
            )
