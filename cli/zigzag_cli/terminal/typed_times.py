"""Times as people type them."""

import re
from datetime import UTC, datetime, timedelta

from zigzag_cli.terminal.messages import CommandError

_AGO = re.compile(r"([0-9]{1,6}) ?(s|m|h|d|(?:second|minute|hour|day)s?) ago")
_UNIT_S = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def parse_time(option: str, text: str) -> datetime:
    """ISO 8601, in local time unless it names a zone; or `90m ago`."""
    try:
        if ago := _AGO.fullmatch(text.strip()):
            return datetime.now(UTC) - timedelta(seconds=int(ago[1]) * _UNIT_S[ago[2][0]])
        return datetime.fromisoformat(text.strip()).astimezone(UTC)
    except (ValueError, OverflowError, OSError):
        raise CommandError(
            f"{option}: '{text}' isn't a time. Write it as 2026-01-31T12:00:00Z, '2026-01-31 13:00' or '90m ago'."
        ) from None
