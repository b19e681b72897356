"""Runs the host's app under uvicorn, and stops it without leaving a caller to guess what happened."""

import asyncio
import logging
import math
import socket
import time
from types import FrameType

import uvicorn
from starlette.applications import Starlette

_SECONDS_TO_SEND_ERRORS = 3

_log = logging.getLogger(__name__)


class Server(uvicorn.Server):
    """At a stop, answers get `drain_seconds` to end. After that, or at a second signal, they end with an error."""

    def __init__(self, app: Starlette, drain_seconds: float) -> None:
        patience = math.ceil(drain_seconds) + _SECONDS_TO_SEND_ERRORS
        super().__init__(uvicorn.Config(app, log_level="warning", lifespan="off", timeout_graceful_shutdown=patience))
        self._app, self._drain_seconds = app, drain_seconds

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        if self.should_exit and self._drain_seconds:
            self._drain_seconds = 0
        else:
            super().handle_exit(sig, frame)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        cutting = asyncio.create_task(self._cut_answers())
        try:
            await super().shutdown(sockets)
        finally:
            cutting.cancel()

    async def _cut_answers(self) -> None:
        started = time.monotonic()
        while time.monotonic() < started + self._drain_seconds:
            await asyncio.sleep(0.05)
        if cut := self._app.state.cut_answers():
            _log.warning("warning: stopping, so %d unfinished requests were ended with an error", cut)
