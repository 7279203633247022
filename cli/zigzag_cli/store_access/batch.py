"""Work on many objects at once, going on past the ones that fail."""

import asyncio
import sys
from collections.abc import AsyncIterable, Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Self

import typer
from rich import progress as bars
from rich.console import Console
from rich.table import Column

from zigzag_cli.terminal.messages import CommandError, complain, counted, describe, format_size, printable
from zigzag_client import (
    InsufficientStorageError,
    NoSuchBucketError,
    Progress,
    TransportError,
    UnauthorizedError,
    ZigzagError,
)

# Small objects that arrive together share a segment and its fsyncs.
DEFAULT_JOBS = 16
JobsOption = Annotated[int, typer.Option("--jobs", "-j", min=1, max=64, help="How many objects to work on at once.")]

# These would fail every other object in the same way.
_FATAL_ERRORS = (UnauthorizedError, NoSuchBucketError, TransportError, InsufficientStorageError)
_SMALLEST_WITH_OWN_BAR_BYTES = 4 << 20


@dataclass(frozen=True)
class Job:
    name: str
    run: Callable[[Progress], Awaitable[object]]


class Batch:
    """Counts what was done and what wasn't. While it is entered, a terminal shows progress bars."""

    def __init__(self, verb: str, total_bytes: int | None = None, noun: str = "object") -> None:
        self.done_count = self.failed_count = self.moved_bytes = 0
        self._verb, self._noun = verb, noun
        self._bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, max_width=32)),
            bars.BarColumn(),
            bars.DownloadColumn(binary_units=True),
            bars.TransferSpeedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,  # It may be carrying an object or JSON.
            disable=not sys.stderr.isatty(),
        )
        self._overall = self._bars.add_task(verb, total=total_bytes)

    def __enter__(self) -> Self:
        self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bars.disable:  # Stopping would still print an empty line.
            self._bars.stop()

    async def run(
        self, jobs: AsyncIterable[Job], concurrency: int, also_fatal: tuple[type[ZigzagError], ...] = ()
    ) -> None:
        slots = asyncio.Semaphore(concurrency)

        async def run_one(job: Job) -> None:
            try:
                with self.track(job.name) as progress:
                    await job.run(progress)
            except (ZigzagError, CommandError, OSError) as error:
                if isinstance(error, _FATAL_ERRORS + also_fatal):
                    raise
                self.fail(job.name, error)
            slots.release()

        try:
            async with asyncio.TaskGroup() as running:
                async for job in jobs:
                    await slots.acquire()
                    running.create_task(run_one(job))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    @contextmanager
    def track(self, name: str) -> Iterator[Progress]:
        """Follow one object, which counts as done unless the block raises."""
        counted_bytes = 0
        bar: bars.TaskID | None = None

        def progress(moved_bytes: int, total_bytes: int | None) -> None:
            nonlocal counted_bytes, bar
            self.moved_bytes += moved_bytes - counted_bytes
            counted_bytes = moved_bytes
            if self._bars.disable:
                return
            self._bars.update(self._overall, completed=self.moved_bytes)
            if bar is not None:
                self._bars.update(bar, completed=moved_bytes)
            elif total_bytes and total_bytes >= _SMALLEST_WITH_OWN_BAR_BYTES:
                bar = self._bars.add_task(printable(name.rpartition("/")[2]), total=total_bytes)

        try:
            yield progress
        except Exception:
            self.moved_bytes -= counted_bytes
            raise
        finally:
            if bar is not None:
                self._bars.remove_task(bar)
        self.done_count += 1
        self._bars.update(self._overall, description=f"{self._verb} {self.done_count:,}")

    def fail(self, name: str, error: Exception) -> None:
        self.failed_count += 1
        names_itself = isinstance(error, OSError) and str(error.filename) == name
        complain(describe(error) if names_itself else f"{name}: {describe(error)}")

    @property
    def summary(self) -> str:
        size = f" ({format_size(self.moved_bytes)})" if self.moved_bytes else ""
        return f"{self._verb} {counted(self.done_count, self._noun)}{size}"

    def finish(self, *, quiet: bool = False) -> None:
        """Say what was done, and exit with status 1 unless that was everything."""
        if self.done_count + self.failed_count > 1 and self.failed_count:
            raise CommandError(f"{self.summary}, but not the {self.failed_count:,} named above.")
        if self.failed_count:
            raise typer.Exit(1)
        if not quiet:
            print(f"{self.summary}.")
