"""Cutting validation text from the end of a corpus, and finding either side again by its digest."""

import contextlib
import itertools
import re
from collections.abc import Iterator

import numpy as np

from gzattn.errors import GzattnError
from gzattn.lm.data.cache_folder import mark_used, packs
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.overlap import repeated
from gzattn.lm.data.pack import Pack, UnusablePack

HOLD_OUT_SHARE = 0.05
HOLD_OUT_MAX_BYTES = 4 * 2**20
_MOST_CUTS = 20  # in search of an end that does not repeat what comes before it


def _cuts(corpus: Corpus) -> Iterator[tuple[Corpus, Corpus]]:
    """The corpus before its end, and that end; then the same for the first part, and so on."""
    for _ in range(_MOST_CUTS):
        corpus, end = corpus.split(_hold_out_position(corpus))
        yield corpus, end
        if corpus.size < 2:
            return


def hold_out(corpus: Corpus) -> tuple[Corpus, Corpus]:
    """Training text, and the last part that holds new text, without its repeated documents."""
    for train, end in _cuts(corpus):
        if len(shared := repeated(end, train)) < len(end):
            return train, end.without(shared)
    return next(_cuts(corpus))


def _hold_out_position(corpus: Corpus) -> int:
    """Where validation begins: at a document if one starts nearby, else a line or a character."""
    if corpus.size < 2:
        raise GzattnError("the data is a single byte, too little to hold out a part: give more")
    wanted = max(1, min(int(corpus.size * HOLD_OUT_SHARE), HOLD_OUT_MAX_BYTES))
    position = corpus.size - wanted
    after = int(np.searchsorted(corpus.offsets, position))
    start = min(map(int, corpus.offsets[after - 1 : after + 1]), key=lambda at: abs(at - position))
    if 0 < start < corpus.size and abs(start - position) <= wanted // 2:
        return start
    ahead = corpus.read(position, position + min(wanted // 2, 4096))
    if line := re.search(rb"(?<=\n).", ahead, re.DOTALL):
        return position + line.start()
    behind = range(position, max(position - 4, 0), -1)  # a character is at most four bytes
    return next((at for at in behind if corpus.read(at, at + 1)[0] & 0xC0 != 0x80), position)


def packed(digest: str) -> Corpus | None:
    """The text with this digest, if the cache has it: as a pack, or as a side of a held-out end."""
    for path in packs():
        with contextlib.suppress(UnusablePack, GzattnError, OSError):
            if not (pack := Pack(path)).summary["documents"]:
                continue
            names = [f"packed file {n + 1}" for n in range(int(pack.origins["file"][-1]) + 1)]
            whole = Corpus(pack, names, [])
            for corpus in itertools.chain([whole], itertools.chain.from_iterable(_cuts(whole))):
                if corpus.digest == digest:
                    mark_used(path)
                    return corpus
    return None
