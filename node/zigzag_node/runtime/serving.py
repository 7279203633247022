"""Serves an application for as long as a block runs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext

from starlette.types import ASGIApp

from zigzag_node.runtime.listener import listen
from zigzag_node.runtime.server import _configure, _Server
from zigzag_node.runtime.settings import ServiceSettings


@asynccontextmanager
async def serving(settings: ServiceSettings, port: int, app: ASGIApp) -> AsyncIterator[None]:
    server = _Server(_configure(settings, app))
    server.stall_timeout_s = settings.stall_timeout
    server.capture_signals = nullcontext  # type: ignore
    with listen(settings.host, port) as listener:
        task = asyncio.create_task(server.serve([listener]))
        try:
            yield
        finally:
            server.should_exit = True
            await task
