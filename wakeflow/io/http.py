"""An HTTP filesystem that waits out busy servers and keeps signatures out of its paths.

Retries and signing are aiohttp middlewares, so that every request fsspec makes passes through them. Paths
never hold a query or a password: those are added to each request as it leaves.
"""

import asyncio
import email.utils
import json
import logging
import random
import time
from base64 import b64encode
from collections.abc import Mapping
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem
from yarl import URL

from wakeflow.errors import InputError, redact
from wakeflow.io.signing import sign_from_service, sign_with_query

_log = logging.getLogger(__name__)

_ATTEMPTS = 6
_FIRST_WAIT_S = 0.5
_LONGEST_WAIT_S = 120.0
_BUSY_STATUSES = {408, 429, 500, 502, 503, 504}
MAX_JSON_BYTES = 256 * 2**20
_AT_ONCE_WITHOUT_KEEP_ALIVE = 2
# One set of storage options serves sources and catalogue, so keys meant for other stores are dropped.
_OPTIONS = {"headers", "auth", "cookies", "proxy", "ssl", "timeout", "block_size", "encoded", "token_url"}
_OPTIONS_OF_S3_CLIENT = {
    "endpoint_url",
    "region_name",
    "verify",
    "aws_access_key_id",
    "aws_secret_access_key",
}


class HttpRefusalError(InputError):
    """The server understood the request and will not serve it."""

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


# aiohttp lets its own errors out of a middleware unchanged, and wraps any other OSError.
class _NotFound(aiohttp.ClientError, FileNotFoundError): ...


class _Denied(aiohttp.ClientError, PermissionError): ...


class _Unavailable(aiohttp.ClientError, ConnectionError): ...


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def open_http(
    url: str, storage_options: Mapping[str, Any] | None = None, *, label: str = ""
) -> tuple["HttpStore", str]:
    """The filesystem for a URL, and the URL without its secrets. Sibling files get the same query.

    ``label`` stands for the URL in messages, where even its path is a secret.
    """
    given = storage_options or {}
    options = {key: value for key, value in given.items() if key in _OPTIONS}
    parts = urlsplit(url)
    if parts.username:
        secret = f"{unquote(parts.username)}:{unquote(parts.password or '')}".encode()
        options["headers"] = {
            "Authorization": f"Basic {b64encode(secret).decode()}",
            **options.get("headers", {}),
        }
    client = given.get("client_kwargs") or {}
    options["client_kwargs"] = {
        "trust_env": parts.hostname not in ("127.0.0.1", "localhost", "::1"),  # honours HTTPS_PROXY
        **({} if _OPTIONS_OF_S3_CLIENT & set(client) else client),
    }
    origin = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
    return HttpStore(origin=origin, query=parts.query, label=label, **options), origin + parts.path


class HttpStore(HTTPFileSystem):
    """Raises FileNotFoundError for 404, PermissionError for 401 and 403, ConnectionError on giving up."""

    def __init__(
        self, origin: str, query: str = "", label: str = "", token_url: str | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        self._label = label
        self._closes_connections: bool | None = None
        plain = (partial(_refuse, label), partial(_retry, label))
        signers = []
        if query:
            signers.append(sign_with_query(URL(origin), query))
        elif token_url:
            signers.append(sign_from_service(URL(origin), token_url, middlewares=plain))
        self.client_kwargs: dict[str, Any] = {
            # A total limit would cut off large files; silence is what marks a dead connection.
            "timeout": aiohttp.ClientTimeout(total=None, sock_connect=20, sock_read=90),
            "middlewares": (*plain, *signers),
            **options.get("client_kwargs", {}),
        }

    def request_json(self, url: str, body: Any = None, headers: Mapping[str, str] | None = None) -> Any:
        """GET a JSON document, or POST ``body`` and read the answer."""
        content = self.request(
            url, body, {"Accept": "application/geo+json, application/json", **(headers or {})}
        )
        try:
            return json.loads(content)
        except (ValueError, RecursionError):
            raise InputError(f"{redact(url)}: the answer is not JSON") from None

    def request(self, url: str, body: Any = None, headers: Mapping[str, str] | None = None) -> bytes:
        return bytes(sync(self.loop, self._request, url, body, headers or {}))

    async def _request(self, url: str, body: Any, headers: Mapping[str, str]) -> bytearray:
        session = await self.set_session()
        options = {**self.kwargs, "headers": {**self.kwargs.get("headers", {}), **headers}}
        if body is not None:
            # A redirect would turn the POST into a GET, whose success says nothing about the body.
            options.update(json=body, allow_redirects=False)
        name, content = self._label or redact(url), bytearray()
        try:
            async with session.request("GET" if body is None else "POST", url, **options) as response:
                if response.status >= 300:
                    raise InputError(f"{name}: HTTP {response.status}; use the URL that it redirects to")
                async for chunk in response.content.iter_any():
                    content += chunk
                    if len(content) > MAX_JSON_BYTES:
                        raise InputError(f"{name}: the answer is over {MAX_JSON_BYTES >> 20} MB")
        except (_NotFound, _Denied, _Unavailable):
            raise
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ConnectionError(f"{name}: {type(error).__name__}") from None
        return content

    async def _info(self, url: str, **kwargs: Any) -> dict[str, Any]:
        # fsspec's own turns every failure into "not found", which would pass an outage off as a missing file.
        session = await self.set_session()
        headers = {**self.kwargs.get("headers", {}), "Accept-Encoding": "identity", "Range": "bytes=0-0"}
        # A one-byte GET stands in for HEAD, which URLs signed for GET are refused.
        async with session.get(self.encode_url(url), **{**self.kwargs, "headers": headers}) as response:
            is_partial = response.status != 200
            total = response.headers.get("Content-Range", "").rpartition("/")[2]
            return {
                "name": url,
                "type": "file",
                "size": (int(total) if total.isdigit() else None) if is_partial else response.content_length,
                "partial": is_partial,
                "mimetype": response.content_type,
                **{
                    key: response.headers[key] for key in ("ETag", "Last-Modified") if key in response.headers
                },
            }

    async def _exists(self, path: str, **kwargs: Any) -> bool:
        try:
            await self._info(path)
        except FileNotFoundError:
            return False
        return True

    async def _cat_file(
        self, url: str, start: int | None = None, end: int | None = None, **kwargs: Any
    ) -> bytes:
        if start is None and end is None:
            return await super()._cat_file(url, **kwargs)
        if start == end:
            return b""
        session = await self.set_session()
        span = await self._process_limits(url, start, end)
        headers = {**self.kwargs.get("headers", {}), "Range": span}
        async with session.get(self.encode_url(url), **{**self.kwargs, "headers": headers}) as response:
            closes = response.headers.get("Connection", "").lower() == "close"
            self._closes_connections = closes or response.version == aiohttp.HttpVersion10
            if response.status == 416:
                return b""
            content = await response.read()
        # A server that ignores ranges sends the whole file.
        return content if response.status == 206 else content[start:end]

    async def _cat_ranges(
        self, paths: list[str], starts: list[int], ends: list[int], **kwargs: Any
    ) -> list[Any]:
        """A server that closes each connection is a simple one, whose listen queue a burst would overflow."""
        probes = 1 if self._closes_connections is None else 0
        first = await super()._cat_ranges(paths[:probes], starts[:probes], ends[:probes], **kwargs)
        if self._closes_connections:
            kwargs["batch_size"] = _AT_ONCE_WITHOUT_KEEP_ALIVE
        return first + await super()._cat_ranges(paths[probes:], starts[probes:], ends[probes:], **kwargs)


async def _refuse(
    label: str, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Raise for error statuses here, because aiohttp's own exceptions quote the signed URL."""
    name = label or redact(request.url)
    response = await send(request)
    if response.status < 400 or response.status == 416:
        return response
    message = f"{name}: HTTP {response.status} {response.reason}"
    if response.status in (400, 422) and "json" in response.content_type:
        message += f": {redact((await response.content.read(300)).decode(errors='replace'))}"
    response.close()
    if response.status in (404, 410):
        raise _NotFound(message)
    if response.status in (401, 403):
        raise _Denied(f"{message}; check the credentials")
    if response.status in _BUSY_STATUSES:
        raise _Unavailable(f"{message}, still after {_ATTEMPTS} attempts")
    raise HttpRefusalError(message, response.status)


async def _retry(
    label: str, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    name = label or redact(request.url)
    attempt = 0
    while True:
        attempt += 1
        # The jitter keeps a cluster's workers from all coming back at once.
        wait_s = _FIRST_WAIT_S * 2 ** (attempt - 1) * random.uniform(0.5, 1)
        try:
            response = await send(request)
            if response.status == 206:
                await response.read()  # so that a body cut short is retried too
        except (_NotFound, _Denied, _Unavailable):
            raise  # from the token service, which has had its own attempts
        except (aiohttp.ClientError, TimeoutError) as error:
            cause = redact(str(error).replace(str(request.url), name) or type(error).__name__)
            # Nothing listening, or a bad certificate, is seldom over within seconds.
            if attempt >= (2 if isinstance(error, aiohttp.ClientConnectorError) else _ATTEMPTS):
                raise _Unavailable(f"{name}: {cause}") from None
        else:
            if response.status not in _BUSY_STATUSES or attempt == _ATTEMPTS:
                return response
            cause = f"HTTP {response.status}"
            wait_s = max(wait_s, _asked_wait_s(response.headers.get("Retry-After", "")))
            response.close()
        _log.info("%s: %s; trying again in %.1f s", name, cause, wait_s)
        await asyncio.sleep(wait_s)


def _asked_wait_s(retry_after: str) -> float:
    """Retry-After is a number of seconds or a date (RFC 9110, 10.2.3)."""
    try:
        wait_s = float(retry_after)
    except ValueError:
        moment = email.utils.parsedate_tz(retry_after)
        wait_s = email.utils.mktime_tz(moment) - time.time() if moment else 0
    return min(_LONGEST_WAIT_S, wait_s)
