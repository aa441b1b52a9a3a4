"""The page and its data over HTTP, from a thread of its own.

Viewers ask and are answered. Nothing is queued for them, so a slow one costs nothing and never sees old data as new.
"""

import asyncio
import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from matplotlib import colormaps

from doa_torch.errors import InputError, notify
from doa_torch.web.board import Board

_FILES = {
    "": "index.html",
    "page.css": "page.css",
    "page.js": "page.js",
    "charts.js": "charts.js",
    "events.js": "events.js",
    "sound.js": "sound.js",
    "taps.js": "taps.js",
}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_PACE_S = 0.1  # the server sets it, as browsers slow the timers of hidden pages
_LAST_WORD_S = 0.5  # for the viewers to learn that this is the end, and no crash
MAX_EVENT = 200  # characters

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Whether an error is worth logging over the monitor's display. A broken request only gets its 4xx."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | ConnectionError)


_logger = logging.getLogger(__name__)
_logger.addFilter(_is_our_fault)


async def _posted(request: web.Request) -> dict[str, Any]:
    """The JSON object that was posted, or else an empty one. Another site's form cannot send JSON."""
    if request.content_type == "application/json":
        with suppress(ValueError, LookupError, RecursionError, ConnectionError, web.RequestPayloadError):
            content = await request.json()
            return content if isinstance(content, dict) else {}
    return {}


def _one_line(text: object) -> str:
    if not isinstance(text, str):
        return ""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())


def _is_ours(request: web.Request, names: set[str]) -> bool:
    """Whether a request comes from our own page.

    Another site could point a name of its own at this machine, but not an address or the machine's name.
    """
    try:
        if (host := request.url.host or "") not in names:
            ipaddress.ip_address(host)
    except ValueError:
        return False
    origin = f"{request.scheme}://{request.host}"
    from_elsewhere = request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    return request.path == "/" or not (from_elsewhere or request.headers.get("Origin", origin) != origin)


async def _file(request: web.Request) -> web.Response:
    path = Path(__file__).with_name(_FILES[request.path[1:]])
    return web.Response(text=path.read_text("utf-8"), content_type=_TYPES[path.suffix])


async def _state(board: Board, request: web.Request) -> web.Response:
    try:
        since = int(request.query.get("since", 0))
        n_edits = int(request.query.get("edits", -1))
    except ValueError:
        raise web.HTTPBadRequest(text="since and edits must be whole numbers.") from None
    await asyncio.sleep(_PACE_S)
    found = board.state(request.query.get("run", ""), max(0, since), n_edits)
    if found["about"]:
        found["about"]["colours"] = colormaps["viridis"].resampled(64)(range(64), bytes=True).tolist()
    return web.json_response(found)


async def _event(board: Board, request: web.Request) -> web.Response:
    content = await _posted(request)
    words = _one_line(content.get("text"))
    if not 0 < len(words) <= MAX_EVENT:
        raise web.HTTPBadRequest(text=f"An event needs a text of 1 to {MAX_EVENT} characters.")
    if not board.mark(words, _one_line(content.get("key"))):
        raise web.HTTPConflict(text="The recording has ended.")
    return web.Response(status=204)


async def _strike(board: Board, request: web.Request) -> web.Response:
    content = await _posted(request)
    number = content.get("number")
    is_listed = type(number) is int and 0 <= number < len(board.events)
    if not is_listed or content.get("run") != board.about["run"]:
        raise web.HTTPBadRequest(text="This monitor has no such event.")
    if not board.strike(content["number"], content.get("is_struck") is not False):
        raise web.HTTPConflict(text="The recording has ended.")
    return web.Response(status=204)


def application(board: Board, names: set[str]) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not _is_ours(request, names):
            raise web.HTTPForbidden(
                text="Open the address that the monitor printed. Other sites' pages are not served."
            )
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    app = web.Application(middlewares=[guard], client_max_size=4096)
    app.add_routes(
        [
            *(web.get(f"/{name}", _file) for name in _FILES),
            web.get("/state", partial(_state, board)),
            web.post("/events", partial(_event, board)),
            web.post("/strike", partial(_strike, board)),
        ]
    )
    return app


@contextmanager
def serving(board: Board, host: str, port: int) -> Iterator[str]:
    """Yields the page's address."""
    machine = socket.gethostname().lower()
    app = application(board, {"localhost", host.lower(), machine, f"{machine}.local"})
    runner = web.AppRunner(app, access_log=None, logger=_logger, shutdown_timeout=0.3)
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def wait_for(work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, loop).result()

    try:
        wait_for(runner.setup())
        try:
            wait_for(web.TCPSite(runner, host, port).start())
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"The page cannot be served at {host}:{port}: {cause}. Choose another --port or --host."
            ) from error
        bound, port = runner.addresses[0][:2]
        address = ipaddress.ip_address(bound)
        if not address.is_loopback:
            notify(
                "The page has no password: anyone who reaches this machine can see the EEG and mark events."
            )
        shown = f"[{bound}]" if address.version == 6 else bound
        yield f"http://{machine if address.is_unspecified else shown}:{port}/"
    finally:
        if board.has_ended:
            time.sleep(_LAST_WORD_S)
        wait_for(runner.cleanup())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
