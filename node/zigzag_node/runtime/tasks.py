"""Background work that neither outlives its service nor dies of one failure."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any, NoReturn

from zigzag_node.errors import ServiceError
from zigzag_node.runtime.logs import log, warn


async def pause(seconds: float, wake: asyncio.Event | None = None) -> None:
    """Sleep, until `wake` is set if that comes first."""
    wake = wake or asyncio.Event()
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await wake.wait()
    wake.clear()


async def repeat(
    name: str, step: Callable[[], Awaitable[object]], interval_s: float, wake: asyncio.Event | None = None
) -> NoReturn:
    """Run `step` for ever, with a pause after each. A failure is logged, and not again while it stays the same."""
    last_failure = None
    while True:
        try:
            await step()
            last_failure = None
        except Exception as error:
            if repr(error) != last_failure:
                if isinstance(error, ServiceError):
                    warn("background step failed", job=name, reason=str(error))
                else:
                    log("background step crashed", logging.ERROR, error=error, job=name)
            last_failure = repr(error)
        await pause(interval_s, wake)


async def cancel_all(tasks: Iterable[asyncio.Future[Any]]) -> None:
    """Cancel tasks and wait until they have ended. Their results and failures are dropped."""
    tasks = list(tasks)
    if running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running)
    for task in tasks:
        if not task.cancelled():
            task.exception()


@asynccontextmanager
async def background(*work: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """Run coroutines for as long as the block does."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        yield
    finally:
        await cancel_all(tasks)
