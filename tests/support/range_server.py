"""A loopback web server with byte ranges, which counts what it serves and can be told to fail."""

import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit


class RangeServer(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.root = Path(root)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.served = []
        """(path, bytes) for each request."""
        self.failure_status = None
        self.honours_ranges = True

    def totals(self, suffix=""):
        """Requests and bytes for the paths that end so."""
        sizes = [size for path, size in self.served if path.endswith(suffix)]
        return len(sizes), sum(sizes)

    def handle_error(self, request, client_address):
        """Clients hang up on bodies that they do not want."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        path = unquote(urlsplit(self.path).path)
        file = self.server.root / path.lstrip("/")
        if self.server.failure_status or not file.is_file():
            return self._answer(path, self.server.failure_status or 404, b"")
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if not (asked and self.server.honours_ranges):
            return self._answer(path, 200, file.read_bytes())
        size, start = file.stat().st_size, int(asked[1])
        stop = min(int(asked[2] or size) + 1, size)
        if start >= size:
            return self._answer(path, 416, b"", f"bytes */{size}")
        with file.open("rb") as opened:
            opened.seek(start)
            return self._answer(path, 206, opened.read(stop - start), f"bytes {start}-{stop - 1}/{size}")

    def _answer(self, path, status, body, content_range=None):
        self.server.served.append((path, len(body)))
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if content_range:
            self.send_header("Content-Range", content_range)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serve(root):
    with RangeServer(root) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
