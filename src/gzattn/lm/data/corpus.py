"""Documents laid end to end, read from a pack."""

import copy
import hashlib
from collections.abc import Sequence

import numpy as np

from gzattn.lm.data.pack import Pack

_HASHES_AT_ONCE = 2**20


class Corpus:
    """A pack, or the bytes `span` of it. No document is empty. Threads may share a corpus.

    Document `i` is `read(offsets[i], offsets[i + 1])`. `digest` stands for the content and the
    document boundaries, and `notes` tell the user what was skipped. `formats` counts the files
    that the whole pack was read from.
    """

    def __init__(
        self,
        pack: Pack,
        file_names: Sequence[str],
        notes: list[str],
        span: tuple[int, int] | None = None,
    ) -> None:
        self._pack, self._file_names, self.notes = pack, file_names, notes
        self.formats: dict[str, int] = pack.summary.get("formats", {})  # older packs lack it
        self._start, stop = span or (0, pack.summary["size"])
        self.size: int = stop - self._start
        self.digest: str = pack.summary["digest"]
        if span:
            self.digest = hashlib.sha256(f"{self.digest} {self._start} {stop}".encode()).hexdigest()
        first = int(np.searchsorted(pack.offsets, self._start, "right")) - 1
        last = int(np.searchsorted(pack.offsets, stop, "left"))
        self._origins = pack.origins[first:last]
        uncut = self.offsets = pack.offsets[first : last + 1]
        self._firsts, self._ends = uncut[:-1], uncut[1:]  # of the whole documents, in the pack
        if self._start or self.offsets[-1] != stop:
            self.offsets = self.offsets.clip(self._start, stop) - self._start
        self._gaps = False  # between the documents

    def __len__(self) -> int:
        return len(self._origins)

    def name(self, index: int) -> str:
        """The file; then `:line` for a record, and `[start:stop]` for a part of a document."""
        index = range(len(self))[index]
        origin = self._origins[index]
        name = self._file_names[origin["file"]]
        if origin["line"]:
            name += f":{origin['line']}"
        first, end = int(self._firsts[index]), int(self._ends[index])
        start, size = max(self._start - first, 0), int(np.diff(self.offsets[index : index + 2])[0])
        return name if size == end - first else f"{name}[{start}:{start + size}]"

    def read(self, start: int, stop: int) -> bytes:
        """As a slice, it ends early at the end of the corpus."""
        if start < 0 or stop < start:
            raise IndexError(f"cannot read from {start} to {stop}")
        start, stop = min(int(start), self.size), min(int(stop), self.size)
        if not self._gaps:
            return self._pack.read(self._start + start, self._start + stop)
        parts = []
        while start < stop:
            index = int(self.offsets.searchsorted(start, "right")) - 1
            shift = max(int(self._firsts[index]), self._start) - int(self.offsets[index])
            end = min(stop, int(self.offsets[index + 1]))
            parts.append(self._pack.read(start + shift, end + shift))
            start = end
        return b"".join(parts)

    def split(self, position: int) -> tuple["Corpus", "Corpus"]:
        """What comes before byte `position`, and the rest."""
        assert not self._gaps
        cut, stop = self._start + position, self._start + self.size
        return (
            Corpus(self._pack, self._file_names, self.notes, (self._start, cut)),
            Corpus(self._pack, self._file_names, [], (cut, stop)),
        )

    def with_rest(self) -> "Corpus":
        """All of the pack that this is a part of."""
        return Corpus(self._pack, self._file_names, [])

    def without(self, documents: np.ndarray) -> "Corpus":
        """All but the documents with these indices."""
        if not len(documents):
            return self
        rest = copy.copy(self)
        rest._origins, rest._firsts, rest._ends, sizes = (
            np.delete(column, documents)
            for column in (self._origins, self._firsts, self._ends, np.diff(self.offsets))
        )
        rest.offsets, rest.size, rest._gaps = np.append(0, sizes.cumsum()), int(sizes.sum()), True
        rest.digest = hashlib.sha256(f"{self.digest} {documents.tolist()}".encode()).hexdigest()
        return rest

    def also_in(self, other: "Corpus") -> np.ndarray:
        """The indices of the documents that `other` holds too, whole and byte for byte."""
        theirs = other._origins["hash"]
        if other._ends[-1] - max(other._firsts[-1], other._start) > other.size - other.offsets[-2]:
            theirs = theirs[:-1]
        found = np.zeros(len(self), bool)
        for start in range(0, len(theirs), _HASHES_AT_ONCE):
            found |= np.isin(self._origins["hash"], theirs[start : start + _HASHES_AT_ONCE])
        return np.flatnonzero(found)
