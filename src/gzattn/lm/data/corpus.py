"""Documents laid end to end, read from a pack."""

import hashlib
from collections.abc import Sequence

import numpy as np

from gzattn.lm.data.pack import Pack

_HASHES_AT_ONCE = 2**20


class Corpus:
    """A pack, or the bytes `span` of it. No document is empty. Threads may share a corpus.

    Document `i` is `read(offsets[i], offsets[i + 1])`. `digest` stands for the content and the
    document boundaries, and `notes` tell the user what was skipped. `formats` counts the files
    that the whole pack was read from, and `left_out` the files and folders that were skipped.
    """

    def __init__(
        self,
        pack: Pack,
        file_names: Sequence[str],
        notes: list[str],
        span: tuple[int, int] | None = None,
        left_out: int = 0,
    ) -> None:
        self._pack, self._file_names, self.notes = pack, file_names, notes
        self.left_out = left_out
        self.formats: dict[str, int] = pack.summary.get("formats", {})  # older packs lack it
        self.empty_records: int = sum(count for _, count in pack.summary["empty_records"])
        self.unread: int = sum(pack.summary.get("unread", {}).values())  # bytes of records' text
        self._start, stop = span or (0, pack.summary["size"])
        self.size: int = stop - self._start
        self.digest: str = pack.summary["digest"]
        if span:
            self.digest = hashlib.sha256(f"{self.digest} {self._start} {stop}".encode()).hexdigest()
        first = int(np.searchsorted(pack.offsets, self._start, "right")) - 1
        last = int(np.searchsorted(pack.offsets, stop, "left"))
        self._origins = pack.origins[first:last]
        self._uncut = self.offsets = pack.offsets[first : last + 1]
        if self._start or self.offsets[-1] != stop:
            self.offsets = self.offsets.clip(self._start, stop) - self._start

    def __len__(self) -> int:
        return len(self._origins)

    def name(self, index: int) -> str:
        """The file; then `:line` for a record, and `[start:stop]` for a part of a document."""
        index = range(len(self))[index]
        origin = self._origins[index]
        name = self._file_names[origin["file"]]
        if origin["line"]:
            name += f":{origin['line']}"
        whole = self._uncut[index : index + 2]
        start, stop = self.offsets[index : index + 2] + self._start - whole[0]
        return name if stop - start == whole[1] - whole[0] else f"{name}[{start}:{stop}]"

    def read(self, start: int, stop: int) -> bytes:
        """As a slice, it ends early at the end of the corpus."""
        if start < 0 or stop < start:
            raise IndexError(f"cannot read from {start} to {stop}")
        start, stop = min(int(start), self.size), min(int(stop), self.size)
        return self._pack.read(self._start + start, self._start + stop)

    def split(self, position: int) -> tuple["Corpus", "Corpus"]:
        """What comes before byte `position`, and the rest."""
        cut, stop = self._start + position, self._start + self.size
        return (
            Corpus(self._pack, self._file_names, self.notes, (self._start, cut)),
            Corpus(self._pack, self._file_names, [], (cut, stop)),
        )

    def also_in(self, other: "Corpus") -> np.ndarray:
        """The indices of the documents that `other` holds too, whole and byte for byte."""
        theirs = other._origins["hash"]
        if other._uncut[-1] > other._start + other.size:
            theirs = theirs[:-1]
        found = np.zeros(len(self), bool)
        for start in range(0, len(theirs), _HASHES_AT_ONCE):
            found |= np.isin(self._origins["hash"], theirs[start : start + _HASHES_AT_ONCE])
        return np.flatnonzero(found)
