"""An S3 server on loopback (moto), which can be told to fail and which counts what it serves.

Use ``from tests.support.s3 import bucket, s3_server  # noqa: F401`` and ask for the ``bucket`` fixture.
"""

import logging
import threading
import uuid
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import fsspec
import pytest

ERRORS = {
    "AccessDenied": "403 Forbidden",
    "InternalError": "500 Internal Server Error",
    "NoSuchKey": "404 Not Found",
    "ConditionalRequestConflict": "409 Conflict",
    "PreconditionFailed": "412 Precondition Failed",
    "bare 429": "429 Too Many Requests",
    "NotImplemented": "501 Not Implemented",
    "SlowDown": "503 Slow Down",
    "XMinioStorageFull": "507 Insufficient Storage",
}


class S3Server:
    """``requests`` lists (method, path, bytes sent) of everything served."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.requests = []
        self.on_create = None
        """Like a fault, for create-only writes: it takes the path."""
        self._fault = None
        self._moto = DomainDispatcherApplication(create_backend_app)
        # S3 checks a condition and writes in one step; moto does not, unless requests take turns.
        self._turn = threading.Lock()
        server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.endpoint = f"http://127.0.0.1:{server.server_port}"

    @property
    def options(self):
        """The ``storage_options`` that reach this server."""
        return {
            "key": "testing",
            "secret": "loopback-secret",
            "endpoint_url": self.endpoint,
            "client_kwargs": {"region_name": "us-east-1"},
        }

    @contextmanager
    def failing(self, fault):
        """Call ``fault(method, path)`` before each request; it returns a key of ERRORS, or None to serve."""
        self._fault = fault
        try:
            yield
        finally:
            self._fault = None

    def _serve(self, environ, start_response):
        method, path, fault = environ["REQUEST_METHOD"], environ["PATH_INFO"], self._fault
        is_create = method == "PUT" and "HTTP_IF_NONE_MATCH" in environ
        if code := (is_create and self.on_create and self.on_create(path)) or (fault and fault(method, path)):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start_response(ERRORS[code], [("Content-Type", "application/xml")])
            body = f"<Error><Code>{code}</Code><Message>{ERRORS[code]}</Message></Error>"
            return [b"" if code.startswith("bare") else body.encode()]
        with self._turn:
            body = b"".join(self._moto(environ, start_response))
        self.requests.append((method, path, len(body)))
        return [body]


@dataclass(frozen=True)
class Bucket:
    """An empty bucket: ``url`` is s3://name, ``options`` its storage options."""

    url: str
    options: dict
    server: S3Server

    @property
    def fs(self):
        return fsspec.filesystem("s3", use_listings_cache=False, **self.options)


_one_server = cache(S3Server)


@pytest.fixture(scope="session")
def s3_server():
    return _one_server()


@pytest.fixture
def bucket(s3_server):
    made = Bucket(f"s3://test-{uuid.uuid4().hex[:12]}", s3_server.options, s3_server)
    made.fs.call_s3("create_bucket", Bucket=made.url.removeprefix("s3://"))
    return made
