"""Where bytes come from: a file, a gzip file or a member of a zip. Nothing is ever unpacked to disk."""

import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from transitjax.errors import InputError

MAX_FILE_BYTES = 16 * 10**9
MAX_UNPACKED_BYTES = 16 * 10**9
# Timetables pack about tenfold. The ratio refuses a file made to swell long before the size limit would.
MAX_PACKING_RATIO = 300
MAX_MEMBERS = 10_000
BLOCK_BYTES = 4 * 2**20

_SMALL_BYTES = 50 * 10**6
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
# zipfile raises RuntimeError for a password or an unknown packing method, and ValueError for a bad offset.
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError, OverflowError)


@dataclass(frozen=True)
class Source:
    """A file, or a member of the zip at `path`. `encoding` is for text that is not Unicode."""

    path: Path
    member: str | None = None
    encoding: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.member is None else f"{self.path}/{self.member}"

    def stated_size(self) -> int:
        """In bytes, as the file system or the zip says, without reading it."""
        with _reading(self):
            if self.member is None:
                return _file_size(self.path)
            with zipfile.ZipFile(self.path) as archive:
                return archive.getinfo(self.member).file_size

    def blocks(self) -> Iterator[bytes]:
        """The unpacked bytes, a few megabytes at a time."""
        with _reading(self), ExitStack() as stack:
            packed = _file_size(self.path)
            stream: Any = stack.enter_context(self.path.open("rb"))
            if self.member is not None or stream.peek(4).startswith(_ZIP):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                member = archive.getinfo(self.member or _only_member(self.path))
                packed = min(packed, member.compress_size)
                self._check_unpacked(member.file_size, packed)
                stream = stack.enter_context(archive.open(member))
            file, zipped = stream, stream.peek(2).startswith(_GZIP)
            if zipped:
                stream = stack.enter_context(gzip.GzipFile(fileobj=file))
            unpacked = 0
            while block := stream.read(BLOCK_BYTES):
                unpacked += len(block)
                self._check_unpacked(unpacked, min(packed, file.tell()) if zipped else unpacked)
                yield block

    def _check_unpacked(self, unpacked: int, packed: int) -> None:
        if unpacked > MAX_UNPACKED_BYTES:
            raise InputError(f"{self}: unpacks past the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB; use a part of it")
        if unpacked > max(_SMALL_BYTES, MAX_PACKING_RATIO * packed):
            raise InputError(
                f"{self}: unpacks past the limit of {MAX_PACKING_RATIO} times its packed size; "
                "if you trust it, unpack it yourself"
            )


def zip_members(path: Path) -> list[str]:
    """The files in a zip, without the hidden ones that macOS adds."""
    with _reading(path):
        _file_size(path)
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    if len(names) > MAX_MEMBERS:
        raise InputError(f"{path}: {len(names):,} files is past the limit of {MAX_MEMBERS:,}; zip only the tables")
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError(f"{path}: this is a spreadsheet workbook or a document, not text; save it as CSV")
    return [name for name in names if "__MACOSX" not in name and name.rpartition("/")[2][:1] not in ("", ".")]


def _only_member(path: Path) -> str:
    names = zip_members(path)
    if len(names) != 1:
        raise InputError(f"{path}: this zip holds {len(names)} files; unpack it and name the one to read")
    return names[0]


def _file_size(path: Path) -> int:
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file in it")
    size = path.stat().st_size
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: {size / 1e9:.1f} GB is past the limit of {MAX_FILE_BYTES / 1e9:g} GB; use a part")
    return size


@contextmanager
def _reading(name: object) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise InputError(f"{name}: cannot be read ({error.strerror}); check the path") from None
    except (OSError, *_DAMAGE) as error:
        raise InputError(
            f"{name}: cannot be read ({error!s:.100}); if it is damaged or cut short, fetch it again, "
            "or unpack it yourself"
        ) from None
