"""A file server on loopback that can also fail, stall, break off and ask for a pause."""

import re
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Request(NamedTuple):
    path: str
    first_byte: int
    time: float


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        asked = re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))
        first = int(asked[1]) if asked and server.takes_ranges else 0
        server.requests.append(Request(self.path, first, time.monotonic()))
        faults = server.faults.get(self.path)
        fault = faults.pop(0) if faults else None
        body = server.files.get(self.path)
        server.on_request()
        if body is None or isinstance(fault, int) or (first and first >= len(body)):
            self.send_response(404 if body is None else fault or 416)
            if fault == 429:
                self.send_header("Retry-After", server.retry_after)
            self.send_header("Content-Length", 0)
            self.end_headers()
            return
        body = body[first:]
        self.send_response(206 if first else 200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        if fault == "damage":
            body = body[: len(body) // 2] + bytes([body[len(body) // 2] ^ 1]) + body[len(body) // 2 + 1 :]
        with suppress(ConnectionError):
            self.wfile.write(body[: len(body) // 2] if fault in ("cut", "stall") else body)
        if fault == "stall":
            server.closing.wait()

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    """`faults` lists what happens to a path's next requests: a status, "cut", "stall" or "damage"."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files = {}
        self.faults = {}
        self.requests = []
        self.takes_ranges = True
        self.retry_after = "1"
        self.on_request = lambda: None
        self.closing = threading.Event()

    def requests_for(self, path):
        return [request for request in self.requests if request.path == path]


@contextmanager
def serving():
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()
