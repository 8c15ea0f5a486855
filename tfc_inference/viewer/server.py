"""Serves a site to the browser of its user, and to nobody else.

It listens on the loopback address. It refuses other host names, which a web page could point at
that address. Its paths start with a secret, since a machine's other users can reach it too.
"""

import http
import http.server
import posixpath
import secrets
import socketserver
import sys
from typing import Any

from tfc_inference import errors
from tfc_inference.viewer import site

_HOST = "127.0.0.1"
_TYPES = {".html": "text/html; charset=utf-8", ".css": "text/css", ".js": "text/javascript",
          ".json": "application/json", ".wasm": "application/wasm", ".png": "image/png"}
_HEADERS = {"Cache-Control": "no-store", "Cross-Origin-Resource-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff", "X-Frame-Options": "SAMEORIGIN"}


class Server(socketserver.ThreadingTCPServer):
  """Serves `contents` below `url`. A `port` of 0 is any free one."""

  daemon_threads = True
  # On Windows this would let another program take the port over.
  allow_reuse_address = sys.platform != "win32"
  request_queue_size = 64

  def __init__(self, contents: site.Contents, port: int = 0):
    try:
      super().__init__((_HOST, port), _Handler)
    except OSError as error:
      raise errors.Error(f"cannot listen on port {port} ({errors.first_line(error)}); give "
                         "another --port") from error
    self.contents, self.secret = contents, secrets.token_urlsafe(16)
    port = self.server_address[1]
    self.host = _HOST if port == 80 else f"{_HOST}:{port}"
    self.url = f"http://{self.host}/{self.secret}/"

  def handle_error(self, request: Any, client_address: Any) -> None:
    if not isinstance(sys.exc_info()[1], ConnectionError):  # A page may drop what it asked for.
      super().handle_error(request, client_address)


class _Handler(http.server.BaseHTTPRequestHandler):
  server: Server
  timeout = 60

  def do_GET(self) -> None:
    secret, slash, path = self.path.partition("?")[0].removeprefix("/").partition("/")
    path = path or "index.html"
    if self.headers.get_all("Host") != [self.server.host]:
      self.send_error(http.HTTPStatus.MISDIRECTED_REQUEST)
    elif not (secrets.compare_digest(secret.encode(), self.server.secret.encode()) and slash
              and path in self.server.contents):
      self.send_error(http.HTTPStatus.NOT_FOUND)
    else:
      self._send(path)

  def _send(self, path: str) -> None:
    try:
      body = self.server.contents[path]()
    except errors.Error as error:
      errors.log.warning("%s", error)
      self.send_error(http.HTTPStatus.INTERNAL_SERVER_ERROR)
      return
    kind = _TYPES.get(posixpath.splitext(path)[1], "application/octet-stream")
    self.send_response(http.HTTPStatus.OK)
    for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": len(body)}.items():
      self.send_header(name, str(value))
    self.end_headers()
    self.wfile.write(body)

  def log_message(self, format: str, *args: Any) -> None:
    """A line for each request would bury the address."""
