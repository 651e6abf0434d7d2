"""Add credentials to each HTTP request as it leaves, in the process that reads.

Tokens live for less than an hour and archive runs for days, so a URL signed when it was listed would be dead
by the time it is read. The token service follows Planetary Computer's: GET <service>/<account>/<container>
answers with ``token`` (a query string) and ``msft:expiry``.
"""

import asyncio
import math
import os
import time
from functools import cache, partial

from aiohttp import (
    ClientError,
    ClientHandlerType,
    ClientMiddlewareType,
    ClientPayloadError,
    ClientRequest,
    ClientResponse,
    ClientSession,
)
from yarl import URL

from wakeflow.errors import redact
from wakeflow.times import utc

_RENEW_BEFORE_S = 60.0
_ASF_DOMAINS = (".asf.alaska.edu", ".asf.earthdatacloud.nasa.gov")
_EARTHDATA_LOGIN = "urs.earthdata.nasa.gov"


class Denied(ClientError, PermissionError):
    """aiohttp lets its own errors out of a middleware unchanged, and wraps any other OSError."""


def signers(
    origin: URL, query: str, token_url: str | None, authorization: str | None, refuse: ClientMiddlewareType
) -> list[ClientMiddlewareType]:
    """The middlewares that sign requests for one host: with a fixed query, a service's token, or for ASF."""
    chosen: list[ClientMiddlewareType] = []
    if query:
        chosen.append(partial(_sign_with_query, origin, query))
    elif token_url:
        chosen.append(partial(_sign_from_service, origin, URL(token_url), refuse))
    if _is_asf(origin):
        chosen.append(partial(_sign_for_asf, authorization))
    return chosen


def refusal_advice(*urls: URL) -> str:
    """What to add to the message when one of these would not serve a file."""
    if any(_is_asf(url) or url.host == _EARTHDATA_LOGIN for url in urls):
        return "; ASF's links need an Earthdata Login token: set EARTHDATA_TOKEN, on the workers too"
    return ""


def _is_asf(url: URL) -> bool:
    return url.scheme == "https" and f".{url.host}".endswith(_ASF_DOMAINS)


async def _sign_for_asf(given: str | None, request: ClientRequest, send: ClientHandlerType) -> ClientResponse:
    """ASF redirects between its hosts, where aiohttp drops the header, and then to a signed URL elsewhere."""
    token = os.environ.get("EARTHDATA_TOKEN", "").strip()
    if _is_asf(request.url) and (given or token):
        request.headers["Authorization"] = given or f"Bearer {token}"
    return await send(request)


async def _sign_with_query(
    origin: URL, query: str, request: ClientRequest, send: ClientHandlerType
) -> ClientResponse:
    return await (_send_signed(request, send, query) if _wants_signature(request, origin) else send(request))


async def _sign_from_service(
    origin: URL, service: URL, refuse: ClientMiddlewareType, request: ClientRequest, send: ClientHandlerType
) -> ClientResponse:
    """The token is renewed when it is about to expire or has been refused."""
    if not _wants_signature(request, origin):
        return await send(request)
    account, container = str(origin.host).split(".")[0], request.url.parts[1]
    token = _token_at((service / account / container).with_query(service.query))
    query = await token.query(request.session, refuse)
    response = await _send_signed(request, send, query)
    if response.status in (401, 403):
        response.close()
        query = await token.query(request.session, refuse, refused=query)
        response = await _send_signed(request, send, query)
    return response


def _wants_signature(request: ClientRequest, origin: URL) -> bool:
    # A redirect may lead to another host, or to a URL that the server signed itself.
    return request.url.origin() == origin.origin() and not request.url.query_string


async def _send_signed(request: ClientRequest, send: ClientHandlerType, query: str) -> ClientResponse:
    plain = request.url
    request.url = URL(f"{plain}?{query}", encoded=True)
    try:
        return await send(request)
    finally:
        request.url = plain


class _Token:
    """One container's token, shared by all the reads in a process."""

    def __init__(self, url: URL) -> None:
        self._url = url
        self._query = ""
        self._renew_at = -math.inf
        self._lock = asyncio.Lock()

    async def query(
        self, session: ClientSession, refuse: ClientMiddlewareType, refused: str | None = None
    ) -> str:
        async with self._lock:
            if refused == self._query or time.time() >= self._renew_at:
                try:
                    async with session.get(self._url, middlewares=(refuse,)) as response:
                        answer = await response.json(content_type=None)
                    self._query = answer["token"].lstrip("?")
                    self._renew_at = _renewal_time(answer.get("msft:expiry"))
                # "Not found" is about the service, and must not pass for a missing file.
                except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
                    raise ClientPayloadError(f"{redact(self._url)} gave no token") from None
            return self._query


_token_at = cache(_Token)


def _renewal_time(expiry: str | None) -> float:
    if expiry is None:
        return math.inf
    ends_at = utc(expiry).timestamp()
    return ends_at - min(_RENEW_BEFORE_S, max(ends_at - time.time(), 0) / 2)
