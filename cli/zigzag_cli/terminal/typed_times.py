"""Times as people type them."""

import re
from datetime import UTC, datetime, timedelta

from zigzag_cli.terminal.messages import CommandError

_SPAN = re.compile(r"([0-9]{1,6}) ?(s|m|h|d|(?:second|minute|hour|day)s?)")
_AGO = re.compile(f"{_SPAN.pattern} ago")
_UNIT_S = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def parse_time(option: str, text: str) -> datetime:
    """ISO 8601, in local time unless it names a zone; or `90m ago`."""
    return _parse(option, text, _AGO, -1, "'90m ago'")


def parse_deadline(option: str, text: str) -> datetime:
    """ISO 8601, in local time unless it names a zone; or `30d`, from now."""
    return _parse(option, text, _SPAN, 1, "30d")


def _parse(option: str, text: str, relative: re.Pattern[str], sign: int, example: str) -> datetime:
    try:
        if span := relative.fullmatch(text.strip()):
            return datetime.now(UTC) + sign * timedelta(seconds=int(span[1]) * _UNIT_S[span[2][0]])
        return datetime.fromisoformat(text.strip()).astimezone(UTC)
    except (ValueError, OverflowError, OSError):
        raise CommandError(
            f"{option}: '{text}' isn't a time. Write it as 2026-01-31T12:00:00Z, '2026-01-31 13:00' or {example}."
        ) from None
