"""Getting a message's bytes from a file or over HTTP, within limits of time and size.

An address may carry a key in its path or query, and a library's error may quote a header. So no message from
here repeats either: it names the address by its host, and the kind of error alone.
"""

import asyncio
import contextlib
import datetime as dt
import email.utils
import os
import re
import ssl
import time
from functools import cache
from pathlib import Path

import httpx

from transitjax.errors import InputError
from transitjax.live.feed.message import MAX_BYTES, FeedError, too_large

TIMEOUT_S = 10.0
_MAX_REDIRECTS = 5
_LONGEST_WAIT_S = 3600
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_CONDITIONS = {"etag": b"If-None-Match", "last-modified": b"If-Modified-Since"}


class Busy(FeedError):
    """The server has asked to be left alone for a while."""

    def __init__(self, text: str, wait_s: float) -> None:
        super().__init__(text)
        self.wait_s = wait_s


def is_url(source: str) -> bool:
    return "://" in source


def read_file(path: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); give a GTFS-realtime file or URL") from None


def key_header() -> dict[str, str]:
    """The header that carries the agency's key, if the environment has one."""
    key = os.environ.get("TRANSITJAX_API_KEY", "").strip()
    header = os.environ.get("TRANSITJAX_API_KEY_HEADER", "").strip() or "x-api-key"
    if not (key.isascii() and key.isprintable()):
        raise InputError("TRANSITJAX_API_KEY has a character that no HTTP header can carry; copy the key again")
    if not re.fullmatch(r"[A-Za-z0-9_.-]+", header):
        raise InputError("TRANSITJAX_API_KEY_HEADER is not a header's name; give the name alone, such as x-api-key")
    return {header: key} if key else {}


@cache
def _certificates() -> ssl.SSLContext:
    """The usual public authorities, and those that this machine trusts, as an agency's own may be."""
    try:
        context = httpx.create_ssl_context()
        context.load_default_certs()
    except OSError:
        raise InputError("SSL_CERT_FILE or SSL_CERT_DIR holds no certificate; name a file in PEM form") from None
    return context


def _certificate_fault(error: BaseException | None) -> str | None:
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return None if error is None else error.verify_message


class Address:
    """A feed on the web. `name` is safe to show, and `number` tells it from others."""

    def __init__(self, url: str, headers: dict[str, str], timeout_s: float = TIMEOUT_S, number: int = 0) -> None:
        try:
            self._url = httpx.URL(url)
        except httpx.InvalidURL:
            self._url = httpx.URL()
        if self._url.scheme not in ("http", "https") or not self._url.host or (self._url.port or 0) > 65535:
            raise InputError("a feed's address is not a valid URL; write it like https://host/path")
        self.name = f"{f'feed {number}' if number else 'the feed'} at {self._url.netloc.decode()}"
        self._headers = [(name.encode(), value.encode()) for name, value in headers.items()]
        self.timeout_s = timeout_s
        _certificates()
        self.forget()

    def forget(self) -> None:
        """Ask for the whole message next time, whether or not it has changed."""
        self._conditions: list[tuple[bytes, bytes]] = []
        self._last = b""

    async def fetch(self) -> bytes:
        try:
            # One deadline for the whole exchange: a server that drips bytes never trips a read time-out.
            async with asyncio.timeout(self.timeout_s):
                return await self._follow()
        except TimeoutError:
            raise FeedError(f"{self.name} timed out after {self.timeout_s:g} s; check the feed") from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
            if fault := _certificate_fault(error):
                raise FeedError(
                    f"{self.name} has a certificate that is not trusted ({fault}); if your agency signs its own, set "
                    "SSL_CERT_FILE to a file that holds its authority's certificate"
                ) from None
            raise FeedError(f"{self.name} could not be fetched ({type(error).__name__}); check the address") from None

    async def _follow(self) -> bytes:
        url, use_proxy = self._url, self._url.host not in _LOOPBACK
        async with httpx.AsyncClient(timeout=None, verify=_certificates(), trust_env=use_proxy) as client:
            for _ in range(_MAX_REDIRECTS + 1):
                # Left to follow redirects itself, httpx would pass a key's header on to any host.
                same_server = (url.host, url.port) == (self._url.host, self._url.port)
                at_home = same_server and url.scheme in (self._url.scheme, "https")
                headers = self._conditions + self._headers * at_home
                async with client.stream("GET", url, headers=headers) as response:
                    if response.next_request is None:
                        return await self._body(response)
                    url = response.next_request.url
        raise FeedError(f"{self.name} redirects more than {_MAX_REDIRECTS} times; give the feed's own address")

    async def _body(self, response: httpx.Response) -> bytes:
        status = response.status_code
        if status == 304 and self._conditions:
            return self._last
        if status in (429, 503) and (wait := _retry_after(response.headers)):
            raise Busy(f"{self.name} answered HTTP {status}, and is left alone for {wait:.0f} s as it asks", wait)
        if status != 200:
            remedies = {401: "check TRANSITJAX_API_KEY", 403: "check TRANSITJAX_API_KEY", 429: "raise --interval"}
            raise FeedError(f"{self.name} answered HTTP {status}; {remedies.get(status, 'check the feed')}")
        body = bytearray()
        async for chunk in response.aiter_bytes():
            body += chunk
            if len(body) > MAX_BYTES:
                raise too_large(self.name)
        given = {name.decode().lower(): value for name, value in response.headers.raw}
        self._conditions = [(asking, given[name]) for name, asking in _CONDITIONS.items() if given.get(name)]
        self._last = bytes(body)
        return self._last


def _retry_after(headers: httpx.Headers) -> float:
    """It is a number of seconds, or a date by the server's own clock."""
    text = headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?", text):
        return min(float(text), _LONGEST_WAIT_S)
    until = _http_date(text)
    return min(max(until - (_http_date(headers.get("date", "")) or time.time()), 0), _LONGEST_WAIT_S)


def _http_date(text: str) -> float:
    with contextlib.suppress(ValueError, OverflowError):
        date = email.utils.parsedate_to_datetime(text)
        return date.replace(tzinfo=date.tzinfo or dt.UTC).timestamp()
    return 0
