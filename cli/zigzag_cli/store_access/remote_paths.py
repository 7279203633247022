"""A path in the store as the command line spells it: `bucket/key`."""

from dataclasses import dataclass
from typing import Self

from zigzag_cli.terminal.messages import CommandError


@dataclass(frozen=True)
class Remote:
    bucket: str
    key: str

    @classmethod
    def parse(cls, text: str) -> Self:
        bucket, _, key = text.partition("/")
        if not bucket:
            raise CommandError(f"'{text}' doesn't begin with a bucket's name. Write it as bucket/key.")
        return cls(bucket, key)

    @classmethod
    def parse_object(cls, text: str) -> Self:
        remote = cls.parse(text)
        if not remote.key:
            raise CommandError(f"'{text}' names a bucket, not an object. Write it as bucket/key.")
        return remote

    @property
    def is_folder(self) -> bool:
        return not self.key or self.key.endswith("/")

    @property
    def folder_prefix(self) -> str:
        """What the keys inside this folder begin with: `logs` holds `logs/a`, but not `logs2/a`."""
        return self.key if self.is_folder else f"{self.key}/"

    def covers(self, key: str) -> bool:
        """Whether the key is this one, or inside this folder."""
        return key == self.key or key.startswith(self.folder_prefix)

    def __str__(self) -> str:
        return f"{self.bucket}/{self.key}"
