"""Building a Mask from text, or from scores that the caller already has."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from gzattn._compile import eager, outside_transforms
from gzattn.errors import GzattnError
from gzattn.masks.config import MaskConfig
from gzattn.masks.edges import NO_EDGES, key_lists
from gzattn.masks.inputs import Data, Documents, Lengths, check_unrecorded, read
from gzattn.masks.layout import Layout, Links, Lists
from gzattn.masks.limits import MAX_HEADS, check_int
from gzattn.masks.mask import Mask
from gzattn.masks.methods.base import Role
from gzattn.masks.scorers import Scorer, score_text

_MOST_CACHED_BLOCKS = 512  # a dense pattern of this size takes half a megabyte
_PLAIN = {int, str, bool}

# For a short input, checking the settings and building the lists would take as long as attention.
_cached_config = functools.lru_cache(maxsize=32, typed=True)(MaskConfig)


class Document(NamedTuple):
    length: int
    scores: np.ndarray | None = None  # one per whole block, if the method reads them
    items: np.ndarray | None = None  # uint8 or int64, if the method has links


def build_mask(
    data: Data,
    method: str = MaskConfig.method,
    heads: int = 12,
    *,
    block_size: int = MaskConfig.block_size,
    window: int = MaskConfig.window,
    scorer: str | Scorer = MaskConfig.scorer,
    top_k: int = MaskConfig.top_k,
    sinks: int = MaskConfig.sinks,
    split_heads: bool = MaskConfig.split_heads,
    seed: int = MaskConfig.mask_seed,
    links: int = MaskConfig.links,
    min_match: int = MaskConfig.min_match,
    reach: int = MaskConfig.reach,
    fade: int = MaskConfig.fade,
    lengths: Lengths = None,
    documents: Documents = None,
) -> Mask:
    """One pattern per sequence of `data`: bytes, a list of bytes, or integers [batch, length].

    Sequences of unequal length count as padded on the right; for a tensor, give their `lengths`.
    `documents` has an id for each position, and each document then gets the pattern that it would
    get alone. `lz` also takes token ids.
    """
    check_unrecorded("build_mask", data, lengths, documents)
    settings: dict[str, Any] = MaskConfig.among(locals()) | {"mask_seed": seed}
    plain = not torch.compiler.is_compiling() and set(map(type, settings.values())) <= _PLAIN
    config = _cached_config(**settings) if plain else MaskConfig(**settings)
    return mask_from_data(data, config, heads, lengths, documents)


@eager
@outside_transforms
def mask_from_data(
    data: Data, config: MaskConfig, heads: int, lengths: Lengths = None, documents: Documents = None
) -> Mask:
    check_unrecorded("build_mask", data, lengths, documents)  # a model calls this directly
    rows, length = read(data, lengths, documents)
    if config.scored and rows[0][0].dtype != np.uint8:
        items = np.concatenate([document for row in rows for document in row])
        if not 0 <= items.min() <= items.max() <= 255:  # the padding may hold anything
            raise GzattnError(
                f"data must hold bytes, 0 to 255, but ranges from {items.min()} to {items.max()}: "
                'for a tokenizer\'s ids use method="lz" or gzattn.hf.enable'
            )

    fixed = documents is None and not config.method_class.linked and not _reads(config, length)
    short = len(rows) * length <= _MOST_CACHED_BLOCKS * config.block_size
    if fixed and short and type(heads) is int and not callable(config.scorer):
        sizes = tuple(len(row[0]) for row in rows)
        return Mask(_cached_layout(config, heads, sizes, length).copy())

    def scored(items: np.ndarray) -> Document:
        if not _reads(config, len(items)):
            return Document(len(items), None, items)
        text = items.astype(np.uint8).tobytes()
        return Document(len(items), score_text(text, config.block_size, config.scorer))

    return mask_from_documents([list(map(scored, row)) for row in rows], config, heads, length)


@functools.lru_cache(maxsize=8)
def _cached_layout(config: MaskConfig, heads: int, lengths: tuple[int, ...], length: int) -> Layout:
    """Of a pattern that does not depend on the text."""
    return mask_from_scores([None] * len(lengths), lengths, config, heads, length).layout


def mask_from_scores(
    scores: Sequence[np.ndarray | None],
    lengths: Sequence[int],
    config: MaskConfig,
    heads: int,
    length: int | None = None,
) -> Mask:
    """`scores[b]` has one entry per whole block of sequence b; unscored methods ignore it."""
    rows = [[Document(n, own)] for n, own in zip(lengths, scores, strict=True)]
    return mask_from_documents(rows, config, heads, max(lengths) if length is None else length)


def mask_from_documents(
    rows: Sequence[Sequence[Document]], config: MaskConfig, heads: int, length: int
) -> Mask:
    """Each row's documents lie end to end, and padding follows them up to `length`."""
    check_int("heads", heads, 1, MAX_HEADS)
    roles = config.start().roles(heads)
    groups = tuple(dict.fromkeys(roles))
    cuts = [_block_starts(row, length, config.block_size) for row in rows]
    blocks = max(map(len, cuts))
    starts = np.full((len(rows), blocks + 1), length)
    lists: list[Lists] = []
    for row, own, cut in zip(rows, starts, cuts, strict=True):
        own[: len(cut)] = cut
        patterns = [_pattern(config, groups, document) for document in row]
        for parts in zip(*patterns, strict=True):
            first = 0
            for counts, keys in parts:
                lists.append((counts, keys + first))
                first += len(counts)
                if first < len(cut) and own[first] == own[first + 1]:  # it only ends a document
                    lists.append((np.ones(1, np.int64), np.array([first])))
                    first += 1
            if first < blocks:  # padding lists itself
                lists.append((np.ones(blocks - first, np.int64), np.arange(first, blocks)))
    link_heads = sum(role.links for role in roles)
    layout = Layout.of(
        lists,
        [groups.index(role) for role in roles],
        [sum(document.length for document in row) for row in rows],
        starts,
        config.block_size,
        _links(rows, config, roles[-1], length) if link_heads else None,
        link_heads,
    )
    return Mask(layout)


def _block_starts(row: Sequence[Document], length: int, block_size: int) -> np.ndarray:
    """Each document begins a block. The last one's blocks run on through the padding."""
    parts, first = [], 0
    for document in row[:-1]:
        parts.append(first + np.arange(0, document.length + 1, block_size))
        first += document.length
    return np.concatenate([*parts, np.arange(first, length, block_size)])


def _links(
    rows: Sequence[Sequence[Document]], config: MaskConfig, role: Role, length: int
) -> Links:
    keys = np.full((len(rows), length, 1 + config.links), -1, np.int32)
    priors = np.full(keys.shape, -np.inf, np.float32)
    for number, row in enumerate(rows):
        first = 0
        for document in row:
            if document.items is None:
                raise GzattnError(f"{config.method} needs the text itself, not only its scores")
            own = (number, slice(first, first + document.length))
            keys[own], priors[own] = config.start().follow(document.items, role)
            if first:
                keys[own] += (keys[own] >= 0) * np.int32(first)
            first += document.length
    return keys, priors


def _reads(config: MaskConfig, length: int) -> bool:
    """Whether a score can change the pattern: the method takes them, and its window has an end."""
    return config.scored and length > (config.start().window + 1) * config.block_size


def _pattern(config: MaskConfig, groups: tuple[Role, ...], document: Document) -> list[Lists]:
    blocks = -(-document.length // config.block_size)
    if _reads(config, document.length):
        return _lists(config, groups, blocks, document.scores)
    cached = blocks <= _MOST_CACHED_BLOCKS and not callable(config.scorer)
    return (_cached_lists if cached else _lists)(config, groups, blocks)


def _lists(
    config: MaskConfig, groups: tuple[Role, ...], blocks: int, scores: np.ndarray | None = None
) -> list[Lists]:
    """For each group of heads."""
    method = config.start()
    if not config.scored:
        scores = np.zeros(blocks)
    far = NO_EDGES if scores is None else method.edges(scores, blocks)
    return [key_lists(method.all_edges(role, far, blocks), blocks) for role in groups]


_cached_lists = functools.lru_cache(maxsize=32)(_lists)
