"""Logs: one JSON object to a line, on standard error.

A thread does the writing, so a full pipe or a slow disk never stalls the event loop. If it falls far behind, the oldest
lines are dropped.
"""

import json
import logging
import sys
import threading
from collections import deque
from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime

REQUEST_ID_HEADER = "x-request-id"

request_id: ContextVar[str] = ContextVar("request_id", default="")

_BACKLOG_LINES = 20_000
_FLUSH_INTERVAL_S = 0.2


class _JsonLines(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._lines: deque[str] = deque(maxlen=_BACKLOG_LINES)
        self._closing = threading.Event()
        self._writer = threading.Thread(target=self._write_until_closed, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if identifier := request_id.get():
            line["request_id"] = identifier
        if record.exc_info:
            line["traceback"] = logging.Formatter().formatException(record.exc_info)
        self._lines.append(json.dumps(line, default=str) + "\n")

    def close(self) -> None:
        self._closing.set()
        self._writer.join(timeout=2)
        super().close()

    def _write_until_closed(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_FLUSH_INTERVAL_S)
            if lines := [self._lines.popleft() for _ in range(len(self._lines))]:
                with suppress(OSError):
                    sys.stderr.write("".join(lines))
                    sys.stderr.flush()


def configure_logs(level: str) -> None:
    logging.basicConfig(level=logging.WARNING, handlers=[_JsonLines()], force=True)
    logging.getLogger("zigzag").setLevel(level.upper())


_logger = logging.getLogger("zigzag")


def log(event: str, level: int = logging.INFO, /, *, error: BaseException | None = None, **fields: object) -> None:
    """Log a fixed phrase, with whatever varies in `fields`. `error` adds a traceback, so it is for our own bugs."""
    if _logger.isEnabledFor(level):
        exc_info = (type(error), error, error.__traceback__) if error else None
        _logger.handle(_logger.makeRecord(_logger.name, level, "", 0, event, (), exc_info, extra={"fields": fields}))


def warn(event: str, /, **fields: object) -> None:
    log(event, logging.WARNING, error=None, **fields)
