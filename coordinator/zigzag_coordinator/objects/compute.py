"""Where work that would block the event loop runs."""

import asyncio
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from zigzag_common.runtime.threads import Threads, in_thread

P = ParamSpec("P")
T = TypeVar("T")

_INLINE_BYTES = 64 << 10  # Up to here the work takes less time than the trip to a thread would.
_one_thread = Threads(1, "in-turn")


async def compute(size: int, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    return work(*args, **kwargs) if size <= _INLINE_BYTES else await in_thread(work, *args, **kwargs)


async def compute_in_turn(size: int, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """For work that takes the GIL again every few microseconds. Several threads would spend their time passing it."""
    return work(*args, **kwargs) if size <= _INLINE_BYTES else await _one_thread.run(work, *args, **kwargs)


class DiskThreads:
    """For a disk that may hang, which must not stop all coding too."""

    def __init__(self, count: int, name: str, patience_s: float) -> None:
        self._threads, self._turns, self._patience_s = Threads(count, name), asyncio.Semaphore(count), patience_s

    async def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Raises `TimeoutError`. A turn lasts as long as the work does, so none pile up behind threads that hang."""
        async with asyncio.timeout(self._patience_s):
            await self._turns.acquire()
            result = self._threads.run(work, *args, **kwargs)
            result.add_done_callback(lambda _: self._turns.release())
            return await asyncio.shield(result)
