"""Noticing that a file has changed between opening it and reading it."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class File:
    """A file as it was at one moment."""

    path: str
    size: int
    modified: int

    @classmethod
    def at(cls, path: str) -> "File":
        status = os.stat(path)
        return cls(path, status.st_size, status.st_mtime_ns)
