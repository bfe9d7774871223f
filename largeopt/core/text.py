"""Text files, however they are compressed or encoded."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeVar

from largeopt.core.files import replacing

T = TypeVar("T")

LONGEST_LINE = 65_536
MAX_SIZE = 2_000_000_000
CHUNK = 1 << 18
HEAD, UNMEASURED = 4, 400  # chunks

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_ENDINGS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_ARCHIVES = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd"}
_MARKS = {
    b"\xff\xfe\x00\x00": "utf-32",
    b"\x00\x00\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}


class FileError(ValueError):
    """A file cannot be read. `line` counts from 1, and is 0 for the whole file."""

    def __init__(self, cause: str, line: int = 0, path: str = "") -> None:
        super().__init__(cause, line, path)
        self.cause, self.line, self.path = cause, line, path

    def __str__(self) -> str:
        return f"{self.path}{f', line {self.line}' if self.line else ''}: {self.cause}"


class Source:
    """A file that can be read from the start more than once."""

    def __init__(self, path: Path, max_size: float) -> None:
        self.path, self.max_size = path, max_size
        self._piped = path.read_bytes() if path.is_fifo() else None
        self._is_utf8 = True  # until it proves not to be

    def decoding(self, read: Callable[[], T]) -> T:
        """Reads again as Latin-1, if the file proves not to be UTF-8."""
        try:
            return read()
        except UnicodeDecodeError:
            self._is_utf8 = False
            return read()

    def head(self) -> str:
        """Enough to tell the format by."""
        return self.decoding(lambda: "".join(islice(self._chunks(), HEAD)))

    def text(self) -> str:
        """A large file is measured first, so that one that is too large fills no memory."""

        def whole() -> str:
            chunks = self._chunks()
            first = list(islice(chunks, UNMEASURED))
            return "".join(self._chunks() if sum(map(len, chunks)) else first)

        return self.decoding(whole)

    def lines(self) -> Iterator[list[str]]:
        """Batches of lines, to be read within `decoding`."""
        rest, count = "", 0
        for chunk in self._chunks():
            lines = (rest + chunk).split("\n")
            if max(map(len, lines)) > LONGEST_LINE:
                at = next(k for k, line in enumerate(lines, 1) if len(line) > LONGEST_LINE)
                raise FileError(f"a line has over {LONGEST_LINE:,} characters", count + at)
            rest = lines.pop()
            count += len(lines)
            yield lines if chunk.strip() else [""] * len(lines)
        yield [rest]

    def _chunks(self) -> Iterator[str]:
        with self._open() as raw:
            head = raw.read(8)
            raw.seek(0)
            for magic, kind in _ARCHIVES.items():
                if head.startswith(magic):
                    raise FileError(f"this is a {kind} file. Unpack it, or use gzip, bzip2 or xz")
            packer = next((m for magic, m in _COMPRESSIONS.items() if head.startswith(magic)), None)
            try:
                with packer.open(raw) if packer else raw as stream:
                    yield from self._decoded(stream)
            except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
                if packer is None:
                    raise
                raise FileError(f"the compressed file is truncated or damaged ({error})") from None

    def _open(self) -> IO[bytes]:
        return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    def _decoded(self, stream: IO[bytes]) -> Iterator[str]:
        encoding, size = self._encoding(stream.read(4)), 0
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding) as text:
            while chunk := _read(text, encoding):
                if (size := size + len(chunk)) > self.max_size:
                    cause = f"it expands to over {self.max_size:,.0f} characters. See max_size"
                    raise FileError(cause)
                yield chunk

    def _encoding(self, head: bytes) -> str:
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        if head[1:2] == b"\x00" or head[:1] == b"\x00":
            return "utf-16-le" if head[0] else "utf-16-be"
        return "utf-8-sig" if self._is_utf8 else "latin-1"


def _read(text: IO[str], encoding: str) -> str:
    try:
        return text.read(CHUNK)
    except UnicodeError:
        if encoding == "utf-8-sig":
            raise
        raise FileError(f"the text starts as {encoding}, but is truncated or damaged") from None


def shown(*words: str) -> str:
    """A piece of a file, for a message."""
    text = " ".join(words)
    return repr(text if len(text) <= 60 else text[:60] + "…")


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """In UTF-8, and compressed if the name says so. A failure leaves the old file."""
    opener = _ENDINGS[ending].open if (ending := path.suffix.lower()) in _ENDINGS else open
    with replacing(path) as new, opener(new, "wt", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in lines)
