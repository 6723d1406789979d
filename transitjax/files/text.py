"""Bytes to clean text, whichever way they were saved."""

import codecs
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator

from transitjax.errors import InputError
from transitjax.files.source import Source

MAX_LINE_BYTES = 10**6

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PK\x03\x04": "a zip inside another archive",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF file",
    b"SQLite format": "a database",
    b"7z\xbc\xaf": "a 7z archive",
    b"\xfd7zXZ": "an xz archive",
    b"BZh9": "a bzip2 archive",
}
# The commonest letters of each alphabet, which fill over half of any text in it.
_ALPHABETS = {"cp1251": "оаеинтрслвк", "cp1253": "αοιετνσηρκς", "cp1255": "יוהלרתבמאשנ", "cp1256": "اليمونرةبتع"}
_OTHER_SCRIPTS = ["cp874", "cp932", "gbk", "cp949", "cp950"]
# A mark left by joining files, zero-width spaces, padding, the DOS end of file, and terminal colours.
_INVISIBLE = re.compile("[\ufeff\u200b\x00\x1a]|\x1b\\[[0-9;]*m|\x1b")
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_UNDECODED = re.compile("[\udc80-\udcff]")


def text_blocks(source: Source) -> Iterator[str]:
    """Blocks of whole lines, each ended by a line feed, with accents composed and invisible marks removed."""
    yield from cleaned(map(_Decoder(source), _whole_lines(source)))


def cleaned(blocks: Iterable[str]) -> Iterator[str]:
    """The same text with accents composed and invisible marks removed."""
    for text in blocks:
        if not text.isascii() or any(mark in text for mark in "\x00\x1a\x1b"):
            text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\xa0", " ")
        if "```" in text:
            text = _CODE_FENCE.sub("", text)
        yield text


def _whole_lines(source: Source) -> Iterator[bytes]:
    # No code page uses the bytes of a line end inside a character, so lines can be cut before decoding.
    rest = b""
    for block in _narrow_blocks(source):
        rest += block
        # A final carriage return waits for the line feed that may follow it.
        cut = max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -2)) + 1
        lines, rest = rest[:cut], rest[cut:]
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(f"{source}: a line is past the limit of {MAX_LINE_BYTES:,} bytes; is this the right file?")
        if lines:
            yield _with_line_feeds(lines)
    if rest:
        yield _with_line_feeds(rest + b"\n")


def _with_line_feeds(lines: bytes) -> bytes:
    if b"\r" not in lines:
        return lines
    # Python's csv module on Windows writes two carriage returns.
    return lines.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _narrow_blocks(source: Source) -> Iterator[bytes]:
    """The file's blocks, with UTF-16 and UTF-32 turned into UTF-8."""
    blocks = source.blocks()
    first = next(blocks, b"")
    for start, kind in _NOT_TEXT.items():
        if first.startswith(start):
            raise InputError(f"{source}: this is {kind}, not text; unpack it or save it as CSV")
    blocks = itertools.chain([first], blocks)
    wide = _wide_encoding(first)
    if wide is None:
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", first[:2000])) > 20:
            raise InputError(f"{source}: this is not a text file; is it the right one?")
        yield from blocks
        return
    try:
        yield from (text.encode() for text in codecs.iterdecode(blocks, wide))
    except UnicodeError:
        raise InputError(f"{source}: the {wide.upper()} text is damaged or cut short; save it again") from None


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


class _Decoder:
    """UTF-8 wherever that works; otherwise the code page given, or one guessed once and announced."""

    def __init__(self, source: Source) -> None:
        self.source, self.page, self.warned = source, source.encoding, False

    def __call__(self, block: bytes) -> str:
        try:
            return block.decode()
        except UnicodeDecodeError:
            pass
        if self.source.encoding:
            try:
                return block.decode(self.source.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"{self.source}: cannot be read in the encoding {self.page!r}; name another, such as cp1250"
                ) from None
        sample = b"\n".join(itertools.islice((line for line in block.split(b"\n") if not line.isascii()), 500))
        if self.page is None and _mostly_utf8(sample):
            text = _UNDECODED.sub(_as_western, block.decode(errors="surrogateescape"))
            self._warn("has bytes that are not UTF-8, which were read as cp1252")
            return text
        self.page = self.page or _guess_page(sample)
        example = re.findall(r"[^,;\t\n]{0,20}[^\0-\x7f][^,;\t\n]{0,20}", sample[:9999].decode(self.page, "replace"))
        self._warn(f"is not UTF-8 and was read as {self.page}" + (f", giving {example[0]!r}" if example else ""))
        return block.decode(self.page, "replace")

    def _warn(self, what: str) -> None:
        if not self.warned:
            warnings.warn(f"{self.source} {what}; if names look wrong, save it as UTF-8", stacklevel=1)
        self.warned = True


def _mostly_utf8(sample: bytes) -> bool:
    """Chinese or Japanese code pages also hold pairs that are valid UTF-8 by chance, but fewer than the rest."""
    text = sample.decode(errors="surrogateescape")
    stray = len(_UNDECODED.findall(text))
    return len(re.findall(r"[^\0-\x7f]", text)) - stray > 2 * stray


def _as_western(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _guess_page(sample: bytes) -> str:
    # Statistical detectors mistake short Western text, which is the common case. Its accents stand alone
    # or in pairs, where other scripts fill whole words.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(len(run) for run in runs if len(run) > 2) < sum(map(len, runs)) / 4:
        return min(("cp1252", "cp1250", "cp850"), key=lambda page: _oddities(sample.decode(page, "replace")))
    high = b"".join(runs)
    common = {page: sum(map(high.decode(page, "replace").lower().count, _ALPHABETS[page])) for page in _ALPHABETS}
    if max(common.values()) > len(high) / 2:
        return max(common, key=common.__getitem__)
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff ]*", sample))
    guess = from_bytes(words, cp_isolation=[*_ALPHABETS, *_OTHER_SCRIPTS]).best()
    return guess.encoding if guess else "cp1252"


def _oddities(text: str) -> int:
    """Signs inside words, where the right code page would have letters."""
    inside = re.findall(r"(?<=[A-Za-z])[^\0-\x7f](?=[a-z])", text)
    return text.count("\ufffd") + sum(not sign.isalpha() and sign not in "\u2019\xb4\xb7\xa0\u2013" for sign in inside)
