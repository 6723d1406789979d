"""Getting a message's bytes from a file or over HTTP, within limits of time and size.

An address may carry a key in its query, and a library's error may quote a header. So no message from
here repeats either: it names the address without its query, and the kind of error alone.
"""

import asyncio
import os
import re
import ssl
from functools import cache
from pathlib import Path

import httpx

from transitjax.errors import InputError
from transitjax.live.message import MAX_BYTES, FeedError, too_large

TIMEOUT_S = 10.0
_MAX_REDIRECTS = 5
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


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
    return httpx.create_ssl_context()


class Address:
    """A feed on the web. `name` is safe to show."""

    def __init__(self, url: str, headers: dict[str, str], timeout_s: float = TIMEOUT_S) -> None:
        try:
            self._url = httpx.URL(url)
        except httpx.InvalidURL:
            self._url = httpx.URL()
        if self._url.scheme not in ("http", "https") or not self._url.host or (self._url.port or 0) > 65535:
            raise InputError("a feed's address is not a valid URL; write it like https://host/path")
        self.name = str(self._url.copy_with(userinfo=b"", query=None, fragment=None))
        for key in headers.values():
            self.name = self.name.replace(key, "...")
        self._headers, self.timeout_s = headers, timeout_s

    async def fetch(self) -> bytes:
        try:
            # One deadline for the whole exchange: a server that drips bytes never trips a read time-out.
            async with asyncio.timeout(self.timeout_s):
                return await self._follow()
        except TimeoutError:
            raise FeedError(f"{self.name} timed out after {self.timeout_s:g} s; check the feed") from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
            raise FeedError(f"{self.name} could not be fetched ({type(error).__name__}); check the address") from None

    async def _follow(self) -> bytes:
        url, use_proxy = self._url, self._url.host not in _LOOPBACK
        async with httpx.AsyncClient(timeout=None, verify=_certificates(), trust_env=use_proxy) as client:
            for _ in range(_MAX_REDIRECTS + 1):
                # Left to follow redirects itself, httpx would pass a key's header on to any host.
                same_server = (url.host, url.port) == (self._url.host, self._url.port)
                at_home = same_server and url.scheme in (self._url.scheme, "https")
                async with client.stream("GET", url, headers=self._headers if at_home else None) as response:
                    if response.next_request is None:
                        return await self._body(response)
                    url = response.next_request.url
        raise FeedError(f"{self.name} redirects more than {_MAX_REDIRECTS} times; give the feed's own address")

    async def _body(self, response: httpx.Response) -> bytes:
        if response.status_code != 200:
            remedy = "check TRANSITJAX_API_KEY" if response.status_code in (401, 403) else "check the feed"
            raise FeedError(f"{self.name} answered HTTP {response.status_code}; {remedy}")
        body = bytearray()
        async for chunk in response.aiter_bytes():
            body += chunk
            if len(body) > MAX_BYTES:
                raise too_large(self.name)
        return bytes(body)
