"""A proxy on loopback in front of the local S3 server. It records requests, and can fail them."""

import http.client
import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler
from urllib.parse import unquote

from infra.servers import serving


@dataclass
class Request:
    method: str
    path: str
    headers: dict[str, str]
    sent: int = 0
    received: int = 0
    fault: str | None = None


@dataclass
class Proxy:
    url: str
    requests: list[Request] = field(default_factory=list)
    # Answers None, "busy", "stall", "cut", "expired" or "full".
    choose_fault: Callable[[Request], str | None] = field(default=lambda request: None)

    def fetched(self, part: str) -> list[Request]:
        """Requests for the content of objects whose key holds `part`."""
        gets = (r for r in self.requests if r.method == "GET" and "list-type" not in r.path)
        return [request for request in gets if part in request.path]


_ERRORS = {
    "busy": (503, "SlowDown"),
    "expired": (400, "ExpiredToken"),
    "full": (507, "XMinioStorageFull"),
}


@contextmanager
def proxy_to(endpoint: str) -> Iterator[Proxy]:
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def forward(self) -> None:
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = Request(self.command, unquote(self.path), dict(self.headers), len(body))
            request.fault = proxy.choose_fault(request)
            proxy.requests.append(request)
            if request.fault == "stall":
                time.sleep(1.5)
                self.hang_up()
                return
            if request.fault in _ERRORS:
                status, code = _ERRORS[request.fault]
                content = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
                headers = [("Content-Length", str(len(content)))]
            else:
                upstream = http.client.HTTPConnection(endpoint.removeprefix("http://"))
                passed = {k: v for k, v in self.headers.items() if k.lower() != "expect"}
                upstream.request(self.command, self.path, body, passed)
                answer = upstream.getresponse()
                status, content, headers = answer.status, answer.read(), answer.getheaders()
                upstream.close()
                if self.command != "HEAD":
                    framing = ("content-length", "transfer-encoding")
                    headers = [pair for pair in headers if pair[0].lower() not in framing]
                    headers.append(("Content-Length", str(len(content))))
            request.received = len(content)
            if request.fault == "cut" and not content:
                self.hang_up()
                return
            self.send_response_only(status)
            for pair in headers:
                self.send_header(*pair)
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(
                    content[: len(content) // 2] if request.fault == "cut" else content
                )
            if request.fault == "cut":
                self.hang_up()

        def hang_up(self) -> None:
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.close_connection = True

        def handle(self) -> None:
            with suppress(ConnectionError):
                super().handle()

        do_GET = do_PUT = do_HEAD = do_POST = do_DELETE = forward

    with serving(Handler) as url:
        proxy = Proxy(url)
        yield proxy
