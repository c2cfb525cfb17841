"""A record of every costly answer, from which an interrupted job is replayed and then continued.

Tuning and sweeping are deterministic. Given the recorded answers in order, they reach the very state in
which they stopped, so no optimiser or sampler is ever stored, and nothing is unpickled.
"""

import json
import os
import zlib
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from difffilter import InputError
from difffilter._lab import write_text

FORMAT, VERSION = "difffilter-journal", 1


def plain(value: Any) -> Any:
    """As it would be after a trip through JSON."""
    return json.loads(_encode(value))


def _encode(value: Any) -> str:
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else repr(item))


def _line(value: Any) -> str:
    text = _encode(value)
    return f"[{zlib.crc32(text.encode())}, {text}]\n"


class Journal:
    """A line of settings, then a line for each answer; each is JSON, [checksum, content]."""

    def __init__(self, path: Path | None = None, settings: Any = None, resume: bool = False) -> None:
        self._path, self.length = path, 0
        self._recorded: deque[Any] = deque()
        if path is None:
            return
        header = {"format": FORMAT, "version": VERSION, "settings": plain(settings)}
        if resume and path.exists():
            self._recorded = _sound_lines(path)
            _check_header(path, self._recorded.popleft() if self._recorded else None, header)
        write_text(path, "".join(map(_line, (header, *self._recorded))))

    @property
    def pending(self) -> int:
        """How many recorded answers have yet to be replayed."""
        return len(self._recorded)

    def recall(self, compute: Callable[[], Any]) -> Any:
        """The next recorded answer, or else `compute()`, recorded. Arrays come back as lists either way."""
        if self._recorded:
            self.length += 1
            return self._recorded.popleft()
        answer = plain(compute())
        self.length += 1
        if self._path is not None:
            with self._path.open("a", encoding="utf-8", newline="") as file:
                file.write(_line(answer))
                file.flush()
                os.fsync(file.fileno())
        return answer


def _sound_lines(path: Path) -> deque[Any]:
    """Up to the first that is torn or damaged. What follows it is computed again."""
    contents: deque[Any] = deque()
    for line in path.read_bytes().splitlines():
        try:
            checksum, content = json.loads(line)
        except (ValueError, TypeError, RecursionError):
            break
        if checksum != zlib.crc32(_encode(content).encode()):
            break
        contents.append(content)
    return contents


def _check_header(path: Path, found: Any, expected: dict[str, Any]) -> None:
    remedy = "choose another folder, or start afresh with --overwrite"
    if not isinstance(found, dict) or (found.get("format"), found.get("version")) != (FORMAT, VERSION):
        raise InputError(f"Cannot resume: {path} is damaged or from another release; {remedy}.")
    old, new = found["settings"], expected["settings"]
    changes = [
        f"{name} was {old.get(name)} and is now {new.get(name)}"
        for name in {**old, **new}
        if _encode(old.get(name)) != _encode(new.get(name))
    ]
    if changes:
        raise InputError(f"Cannot resume {path.parent}: {changes[0]}. Repeat the first settings, {remedy}.")
