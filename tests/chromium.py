"""Drives a headless Chromium, over the pipe of its DevTools protocol. The benchmarks use it too."""

import base64
import contextlib
import itertools
import json
import os
import shutil
import socket
import subprocess
import tempfile
import threading

from tfc_inference.format import container
from tfc_inference.viewer import server

PATH = os.name == "posix" and next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
_FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server",
          "--disable-background-networking", "--disable-component-update", "--disable-sync",
          "--force-color-profile=srgb", "--remote-debugging-pipe"]
# Calls tfci.wasm itself, since a page never sees symbols.
_SYMBOLS = """async (model, header, ...strings) => {
  const wasm = (await WebAssembly.instantiateStreaming(fetch("tfci/tfci.wasm"))).instance.exports;
  const packed = (await fetch(`tfci/${model}.weights`)).body;
  const weights = await new Response(packed.pipeThrough(new DecompressionStream("gzip"))).bytes();
  const [[program], head, string] = [weights, ...strings].map((bytes) => {
    const start = wasm.malloc(bytes.length);
    new Uint8Array(wasm.memory.buffer).set(bytes, start);
    return [start, bytes.length];
  });
  const size = 4 * wasm.count_symbols(program, ...header, ...head);
  const [y, rgb] = [size, 3 * header[1] * header[2]].map((bytes) => wasm.malloc(bytes));
  if (wasm.decode(program, ...header, ...head, ...string, y, rgb)) throw new Error("it failed");
  const digest = await crypto.subtle.digest("SHA-256", new Uint8Array(wasm.memory.buffer, y, size));
  return [...new Uint8Array(digest)];
}"""


class Page:
  """A browser's one tab."""

  def __init__(self, pipe):
    self._pipe, self._unread, self._ids, self._session = pipe, b"", itertools.count(1), {}
    target = self.send("Target.createTarget", url="about:blank")
    self._session = self.send("Target.attachToTarget", **target, flatten=True)
    self.send("Page.enable")

  def _receive(self, is_wanted):
    while True:
      while b"\0" not in self._unread:
        self._unread += (data := self._pipe.recv(2 ** 20))
        assert data, "the browser has ended"
      text, _, self._unread = self._unread.partition(b"\0")
      if is_wanted(message := json.loads(text)):
        return message

  def send(self, method, **params):
    request = {"id": next(self._ids), "method": method, "params": params, **self._session}
    self._pipe.sendall(json.dumps(request).encode() + b"\0")
    reply = self._receive(lambda message: message.get("id") == request["id"])
    assert "error" not in reply, reply
    return reply["result"]

  def open(self, url, width=1000, height=700):
    self.send("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1,
              mobile=False)
    self.send("Page.navigate", url=url)
    self._receive(lambda message: message.get("method") == "Page.loadEventFired")

  def call(self, function, *arguments):
    """Returns what a JavaScript function promises. Bytes go in as a Uint8Array."""
    texts = [f"Uint8Array.from(atob('{base64.b64encode(each).decode()}'), (c) => c.charCodeAt(0))"
             if isinstance(each, bytes) else json.dumps(each) for each in arguments]
    reply = self.send("Runtime.evaluate", expression=f"({function})({', '.join(texts)})",
                      awaitPromise=True, returnByValue=True)
    assert "exceptionDetails" not in reply, reply["result"]
    return reply["result"].get("value")

  def wait_for(self, expression):
    """Returns its value once that is true."""
    return self.call(f"""async () => {{
      while (!({expression})) await new Promise((resolve) => setTimeout(resolve, 20));
      return {expression};
    }}""")

  def screenshot(self):
    return base64.b64decode(self.send("Page.captureScreenshot")["data"])

  def digest_of_symbols(self, data):
    """The SHA-256 of a file's int32 symbols. The open page must be a site's, with its weights."""
    header, strings, _ = container.unseal(data)
    return bytes(self.call(_SYMBOLS, f"{header.fingerprint:08x}",
                           [header.rate_index, header.height, header.width], *strings[:2]))


@contextlib.contextmanager
def browser():
  """Yields a `Page`. A reply that takes two minutes is an error."""
  ours, theirs = socket.socketpair()
  ours.settimeout(120)
  with ours, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
    flags = [*_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    with theirs:  # It reads descriptor 3 and writes 4.
      process = subprocess.Popen(["sh", "-c", 'exec "$@" 3<&0 4>&0 </dev/null', "sh", PATH, *flags],
                                 stdin=theirs, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
      yield Page(ours)
    finally:
      process.terminate()
      process.wait()


@contextlib.contextmanager
def serving(contents):
  """Yields the address of a site's `contents`."""
  with server.Server(contents) as own:
    threading.Thread(target=own.serve_forever, args=[.02], daemon=True).start()
    try:
      yield own.url
    finally:
      own.shutdown()
