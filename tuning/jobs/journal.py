"""A record of every costly answer, from which an interrupted job is replayed and then continued.

Tuning and sweeping are deterministic. Given the recorded answers, they ask the same questions again and
reach the very state in which they stopped, so no optimiser or sampler is stored, and nothing is unpickled.
Each answer is filed under a digest of its question, so it can never be taken for that of another.
"""

import hashlib
import json
import os
import warnings
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from difffilter import DifffilterWarning, InputError
from difffilter._lab import write_text

FORMAT, VERSION = "difffilter-journal", 2
REMEDY = "choose another folder, or start afresh with --overwrite"


def plain(value: Any) -> Any:
    """As it would be after a trip through JSON."""
    return json.loads(_encode(value))


def _encode(value: Any) -> str:
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else repr(item))


def _line(value: Any) -> str:
    text = _encode(value)
    return f"[{zlib.crc32(text.encode())}, {text}]\n"


def _key(question: Any) -> str:
    return hashlib.sha256(_encode(question).encode()).hexdigest()[:32]


class Journal:
    """A header, then a line for each answer. Each line is JSON, [checksum, content].

    `settings` are what the user chose, and `digests` stand for the data and the model, each under the words
    for it. A journal with others is not resumed. Without a `path`, nothing is recorded.
    """

    def __init__(
        self,
        path: Path | None = None,
        settings: Mapping[str, Any] | None = None,
        resume: bool = False,
        digests: Mapping[str, Any] | None = None,
    ) -> None:
        self._path, self.length = path, 0
        self._answers: dict[str, Any] = {}
        self._unkeyed: deque[Any] = deque()  # the answers of version 1, in the order they were given
        if path is None:
            return
        header = {"format": FORMAT, "version": VERSION, "settings": settings or {}, "digests": digests or {}}
        self._header = plain(header)
        if resume and path.exists():
            found, *lines = _sound_lines(path) or [None]
            _check_header(path, found, self._header)
            if found["version"] == 1:
                self._unkeyed.extend(lines)
            else:
                self._answers = dict(lines)
        if not self._unkeyed:  # a file of version 1 stays as it is until all its answers have questions
            self._rewrite()

    def recall(self, question: Any, compute: Callable[[], Any]) -> Any:
        """The recorded answer, or else `compute()`, recorded. Arrays come back as lists either way.

        `question` holds, as plain values and arrays, all that tells this answer from the job's others.
        """
        key = _key(question)
        self.length += 1
        if self._unkeyed:
            return self._adopt_next(key, compute)
        if key in self._answers:
            return self._answers[key]
        return self._record(key, compute())

    def recall_all(
        self, questions: Sequence[Any], compute: Callable[[list[int]], Iterator[Any]]
    ) -> Iterator[Any]:
        """The answers in order. `compute` gets the places of those that are missing, and yields them."""
        keys = [_key(question) for question in questions]
        if self._unkeyed:
            self._adopt_all(keys, compute)
        missing = [place for place, key in enumerate(keys) if key not in self._answers]
        fresh, unanswered = compute(missing), set(missing)
        for place, key in enumerate(keys):
            self.length += 1
            yield self._record(key, next(fresh)) if place in unanswered else self._answers[key]

    def _record(self, key: str, answer: Any) -> Any:
        answer = plain(answer)
        if self._path is not None:
            self._answers[key] = answer
            with self._path.open("a", encoding="utf-8", newline="") as file:
                file.write(_line([key, answer]))
                file.flush()
                os.fsync(file.fileno())
        return answer

    def _rewrite(self) -> None:
        assert self._path is not None
        write_text(self._path, "".join(map(_line, (self._header, *self._answers.items()))))

    # Version 1 has neither keys nor digests. Its first answers show whether the data and the model are the
    # same, and its last whether all between belong to their questions, so those are computed again.

    def _adopt_next(self, key: str, compute: Callable[[], Any]) -> Any:
        answer = self._unkeyed.popleft()
        if self.length <= 2 or not self._unkeyed:
            fresh = plain(compute())
            if not _agree(answer, fresh):
                self._drop_unkeyed()
                if self.length > 2:  # the job has already acted on answers that are now in doubt
                    raise InputError(f"{self._path} did not fit this job. Repeat the command to compute it.")
                return self._record(key, fresh)
        self._answers[key] = answer
        if not self._unkeyed:
            self._rewrite()
        return answer

    def _adopt_all(self, keys: list[str], compute: Callable[[list[int]], Iterator[Any]]) -> None:
        answers = list(self._unkeyed)
        places = sorted({0, len(answers) - 1})
        if len(answers) > len(keys) or not _agree([answers[i] for i in places], plain(list(compute(places)))):
            self._drop_unkeyed()
            return
        self._answers = dict(zip(keys, answers, strict=False))
        self._unkeyed.clear()
        self._rewrite()

    def _drop_unkeyed(self) -> None:
        message = f"The answers in {self._path} are not those of this job today, so all are computed again."
        warnings.warn(message, DifffilterWarning, stacklevel=2)
        self._unkeyed.clear()
        self._answers.clear()
        self._rewrite()


def _agree(old: Any, new: Any) -> bool:
    """Whether two answers are the same but for rounding."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_agree(old[name], new[name]) for name in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_agree, old, new))
    if isinstance(old, int | float) and isinstance(new, int | float):
        return bool(np.isclose(old, new, rtol=1e-6, atol=1e-12, equal_nan=True))
    return False


def _sound_lines(path: Path) -> list[Any]:
    """Up to the first that is torn or damaged. What follows it is computed again."""
    contents = []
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
    if not isinstance(found, dict) or found.get("format") != FORMAT or "settings" not in found:
        raise InputError(f"Cannot resume: {path} is damaged; {REMEDY}.")
    if found.get("version") not in (1, VERSION):
        raise InputError(f"Cannot resume: {path} is from a later release. Upgrade difffilter, {REMEDY}.")
    old, new = found["settings"], expected["settings"]
    names = [name for name in old if name in new] if found["version"] == 1 else list({**old, **new})
    for name in names:
        if _encode(old.get(name)) != _encode(new.get(name)):
            raise InputError(
                f"Cannot resume {path.parent}: {name} was {old.get(name)} and is now {new.get(name)}. "
                f"Repeat the first settings, {REMEDY}."
            )
    for what, digest in found.get("digests", {}).items():
        if _differ(digest, expected["digests"].get(what)):
            raise InputError(
                f"Cannot resume {path.parent}: {what} changed since the job began, as its fingerprint shows. "
                f"Undo the change, {REMEDY}."
            )


def _differ(old: Any, new: Any) -> bool:
    """A digest that depends on its method is a mapping from that method, and compares only with its like."""
    if isinstance(old, dict) and isinstance(new, dict):
        return any(_differ(old[method], new[method]) for method in old.keys() & new.keys())
    return bool(old != new)
