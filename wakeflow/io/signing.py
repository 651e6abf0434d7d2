"""Sign each HTTP request as it leaves, in the process that reads.

Tokens live for less than an hour and archive runs for days, so a URL signed when it was listed would be dead
by the time it is read. The token service follows Planetary Computer's: GET <service>/<account>/<container>
answers with ``token`` (a query string) and ``msft:expiry``.
"""

import asyncio
import math
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache

from aiohttp import ClientHandlerType, ClientMiddlewareType, ClientRequest, ClientResponse, ClientSession
from yarl import URL

from wakeflow.errors import InputError, redact

_RENEW_BEFORE_S = 60.0


def sign_with_query(origin: URL, query: str) -> ClientMiddlewareType:
    """Add a fixed query to requests for one host."""

    async def sign(request: ClientRequest, send: ClientHandlerType) -> ClientResponse:
        if _wants_signature(request, origin):
            return await _send_signed(request, send, query)
        return await send(request)

    return sign


def sign_from_service(
    origin: URL, token_url: str, middlewares: Sequence[ClientMiddlewareType]
) -> ClientMiddlewareType:
    """Add a token to requests for one host, renewing it when it is about to expire or has been refused."""

    async def sign(request: ClientRequest, send: ClientHandlerType) -> ClientResponse:
        if not _wants_signature(request, origin):
            return await send(request)
        service = URL(token_url)
        account, container = str(origin.host).split(".")[0], request.url.parts[1]
        token = _token_at((service / account / container).with_query(service.query))
        query = await token.query(request.session, middlewares)
        response = await _send_signed(request, send, query)
        if response.status in (401, 403):
            response.close()
            query = await token.query(request.session, middlewares, refused=query)
            response = await _send_signed(request, send, query)
        return response

    return sign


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
        self, session: ClientSession, middlewares: Sequence[ClientMiddlewareType], refused: str | None = None
    ) -> str:
        async with self._lock:
            if refused == self._query or time.time() >= self._renew_at:
                async with session.get(self._url, middlewares=middlewares) as response:
                    try:
                        answer = await response.json(content_type=None)
                        self._query = answer["token"].lstrip("?")
                        self._renew_at = _renewal_time(answer.get("msft:expiry"))
                    except (ValueError, LookupError, TypeError, AttributeError):
                        raise InputError(f"{redact(self._url)}: the answer holds no token") from None
            return self._query


_token_at = cache(_Token)


def _renewal_time(expiry: str | None) -> float:
    if expiry is None:
        return math.inf
    moment = datetime.fromisoformat(expiry)
    ends_at = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return ends_at - min(_RENEW_BEFORE_S, max(ends_at - time.time(), 0) / 2)
