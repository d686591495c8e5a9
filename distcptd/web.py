"""HTTP as a file system that reports the real status, and reads from servers without ranges.

fsspec's own takes every failure for a missing file, and asks with HEAD, which signed addresses
forbid. Its options, such as ``headers``, all apply here.
"""

import asyncio
import re
import zlib
from typing import Any
from urllib.parse import quote, urlsplit
from urllib.request import getproxies, proxy_bypass

import aiohttp
import yarl
from fsspec.implementations.http import HTTPFileSystem

# A download may take any time, so long as it does not stall.
_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=120)
_AS_GIVEN = "%/?:@!$&'()*+,;=[]~"
_HEAD_BYTES = 2**17


async def _stamp(reply: aiohttp.ClientResponse) -> str:
    """Return what changes with a file. An ETag comes last, since replicas may differ in it."""
    try:
        head = await reply.content.readexactly(_HEAD_BYTES)
    except asyncio.IncompleteReadError as whole:
        return str(zlib.crc32(whole.partial))
    return f"{zlib.crc32(head)} {reply.headers.get('Last-Modified') or reply.headers.get('ETag')}"


class _Request(aiohttp.ClientRequest):
    """It goes by the proxy that the environment names.

    aiohttp's ``trust_env`` would also send what .netrc has, and refuse an Authorization header.
    """

    def __init__(self, method: str, url: yarl.URL, **options: Any) -> None:
        named = getproxies().get(url.scheme)
        if named and not options.get("proxy") and not proxy_bypass(f"{url.host}:{url.port}"):
            options["proxy"] = yarl.URL(named if "://" in named else f"http://{named}")
        super().__init__(method, url, **options)


class WebFileSystem(HTTPFileSystem):
    """The ``info`` of a file has ``has_ranges``, and a ``size`` that is None if it is unknown."""

    client_kwargs: dict[str, Any]
    kwargs: dict[str, Any]

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.client_kwargs = {"timeout": _TIMEOUT, "request_class": _Request, **self.client_kwargs}
        headers = {"Accept-Encoding": "identity", **self.kwargs.get("headers", {})}
        self.kwargs = {**self.kwargs, "headers": headers}

    def encode_url(self, url: str) -> yarl.URL:
        """Send an address as it was given, since a signature covers its very spelling."""
        parts = urlsplit(url)
        start = yarl.URL(f"{parts.scheme}://{parts.netloc}")
        rest = re.sub("%(?![0-9A-Fa-f]{2})", "%25", url[len(parts.scheme + parts.netloc) + 3 :])
        return yarl.URL(f"{start}{quote(rest, _AS_GIVEN)}", encoded=True)

    def _raise_not_found_for_status(self, response: Any, url: str) -> None:
        response.raise_for_status()

    async def _info(self, url: str, **_: Any) -> dict[str, Any]:
        session = await self.set_session()
        headers = {**self.kwargs["headers"], "Range": f"bytes=0-{_HEAD_BYTES - 1}"}
        async with session.get(self.encode_url(url), **self.kwargs | {"headers": headers}) as reply:
            info = {"name": url, "type": "file", "size": None, "has_ranges": False}
            if reply.status == 416:  # it has no first byte
                return info | {"size": 0}
            reply.raise_for_status()
            info["ETag"] = await _stamp(reply)
            if reply.headers.get("Content-Encoding", "identity") != "identity":
                return info
            if reply.status != 206:
                return info | {"size": reply.content_length}
            total = re.search(r"/(\d+)$", reply.headers.get("Content-Range", ""))
            return info | {"size": int(total[1]), "has_ranges": True} if total else info

    async def _cat_file(self, url: str, start: Any = None, end: Any = None, **options: Any) -> Any:
        if start is None and (end is None or not (await self._info(url))["has_ranges"]):
            return (await super()._cat_file(url, **options))[:end]
        return await super()._cat_file(url, start, end, **options)

    def open_listed(self, url: str, size: int | None) -> Any:
        """Open a file of a known ``size`` for ranges, or else as a stream, without asking again."""
        return self._open(url, block_size=None if size else 0, size=size or 1, cache_type="none")

    @staticmethod
    def is_glob(url: str) -> bool:
        """Whether an address stands for the links on a page. A query is no pattern."""
        parts = urlsplit(url)
        return "*" in parts.path or ("[" in parts.path and not parts.query)
