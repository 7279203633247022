"""Text for people: errors, sizes, and names that came from someone else."""

import os
import sys


class CommandError(Exception):
    """Ends the command with its message as one line on standard error, and exit status 1."""


def complain(message: str) -> None:
    print(f"zigzag: {printable(message)}", file=sys.stderr)


def warn_loudly(*lines: str) -> None:
    """For what loses data if it is overlooked."""
    sys.stdout.flush()  # So that it comes last, also in a log of both streams.
    print("", *(f"!!! {printable(line)}" for line in lines), "", sep="\n", file=sys.stderr)


def describe(error: Exception) -> str:
    """The cause of an error, without the `[Errno 2]` that Python puts before the operating system's words."""
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    if isinstance(error.filename, str | bytes | os.PathLike):
        return f"{os.fsdecode(error.filename)}: {error.strerror}"
    return error.strerror


def printable(text: str) -> str:
    """Spell out control characters, so that a key or a node's name can't drive the terminal or forge a line."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def format_size(size_bytes: int) -> str:
    if size_bytes < 1024:
        return f"{size_bytes} B"
    power = min((size_bytes.bit_length() - 1) // 10, 6)
    return f"{size_bytes / 1024**power:.1f} {'KMGTPE'[power - 1]}iB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_words(count: int) -> str:
    return {2: "two", 3: "three", 4: "four"}.get(count, f"{count:,}")


def describe_code(k: int, parities: int) -> str:
    return f"({k + 2},{k}) Zigzag" if parities == 2 else f"{k}+{parities} wide"
