"""Where bytes come from: a file, a gzip file or a member of a zip. Nothing is ever unpacked to disk."""

import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from transitjax.errors import InputError

MAX_FILE_BYTES = 16 * 10**9
MAX_UNPACKED_BYTES = 16 * 10**9
# Timetables pack about tenfold. The ratio refuses a file made to swell long before the size limit would.
MAX_PACKING_RATIO = 300
MAX_MEMBERS = 10_000
BLOCK_BYTES = 4 * 2**20

_SMALL_BYTES = 50 * 10**6
_GZIP, _ZIP, _OLD_WORKBOOK, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15"
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".ods")
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "content.xml"}
# zipfile raises RuntimeError for a password or an unknown packing method, and ValueError for a bad offset.
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError, OverflowError)


@dataclass(frozen=True)
class Source:
    """A file, or a member of the zip at `path`. `encoding` is for text that is not Unicode, `sheet` for Excel."""

    path: Path
    member: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __str__(self) -> str:
        file = str(self.path) if self.member is None else f"{self.path}/{self.member}"
        return file if self.sheet is None else f"{file}, sheet {self.sheet}"

    def form(self) -> Literal["text", "workbook", "parquet"]:
        """What the unpacked file holds. Its first bytes tell, since names are often wrong."""
        with _reading(self):
            _file_size(self.path)
            if not self.path.is_file():
                # A pipe can be read only once.
                return "text"
            if self.member is None and _is_workbook(self.path):
                return "workbook"
            start = next(self.blocks(len(_PARQUET)), b"")
            if start.startswith(_ZIP) and (self.member or self._packed_name()).lower().endswith(_WORKBOOK_SUFFIXES):
                return "workbook"
        return "workbook" if start.startswith(_OLD_WORKBOOK) else "parquet" if start == _PARQUET else "text"

    def is_packed(self) -> bool:
        """Whether the file lies inside a zip or a gzip file."""
        with _reading(self), self.path.open("rb") as file:
            return self.member is not None or (file.read(4).startswith((_GZIP, _ZIP)) and not _is_workbook(self.path))

    def _packed_name(self) -> str:
        return _only_member(self.path) if zipfile.is_zipfile(self.path) else self.path.stem

    def stated_size(self) -> int:
        """In bytes, as the file system or the zip says, without reading it."""
        with _reading(self):
            if self.member is None:
                return _file_size(self.path)
            with zipfile.ZipFile(self.path) as archive:
                return archive.getinfo(self.member).file_size

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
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
            while block := stream.read(size or BLOCK_BYTES):
                unpacked += len(block)
                self._check_unpacked(unpacked, min(packed, file.tell()) if zipped else unpacked)
                yield block

    def as_stored(self) -> Iterator[bytes]:
        """The bytes of the file or the member, which stay packed if they are a zip or a gzip file themselves."""
        with _reading(self), ExitStack() as stack:
            stream: Any = stack.enter_context(self.path.open("rb"))
            if self.member is not None:
                member = (archive := stack.enter_context(zipfile.ZipFile(stream))).getinfo(self.member)
                self._check_unpacked(member.file_size, min(_file_size(self.path), member.compress_size))
                stream = stack.enter_context(archive.open(member))
            while block := stream.read(BLOCK_BYTES):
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
    if not _WORKBOOK_MEMBERS.isdisjoint(names):
        raise InputError(f"{path}: this is a spreadsheet workbook or a document, not text; save it as CSV")
    return [name for name in names if "__MACOSX" not in name and name.rpartition("/")[2][:1] not in ("", ".")]


def _is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(len(_ZIP)) != _ZIP:
            return False
        with zipfile.ZipFile(file) as archive:
            return not _WORKBOOK_MEMBERS.isdisjoint(archive.namelist())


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
