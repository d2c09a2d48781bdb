"""Building a Mask from text, or from scores that the caller already has."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gzattn._compile import eager, outside_transforms
from gzattn.errors import GzattnError
from gzattn.masks.config import MaskConfig, config_from_keywords
from gzattn.masks.edges import NO_EDGES, hide_links, key_lists
from gzattn.masks.inputs import Data, Documents, Lengths, check_unrecorded, read
from gzattn.masks.layout import Layout, Links, Lists
from gzattn.masks.limits import MAX_HEADS, check_int
from gzattn.masks.mask import Mask
from gzattn.masks.methods.base import Role
from gzattn.masks.scorers import Scorer, score_text

_MOST_CACHED_BLOCKS = 512  # a dense pattern of this size takes half a megabyte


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
    **settings: Any,
) -> Mask:
    """The pattern of each sequence of `data`, for `attention`.

    Args:
        data: bytes, a list of bytes, or integers [batch, length]. A method that scores blocks
            needs bytes; `lz` also takes token ids.
        method: what attention visits, such as "lz", "local", "gzip-causal" or "dense".
        heads: the number of query heads. A mask of one head serves any number.
        block_size, window, sinks: a query sees its own block of `block_size` positions, the
            `window` blocks before that, and the first `sinks` blocks.
        scorer, top_k: what scores a block, and how many distant ones `gzip-topk` takes.
        split_heads: whether local and distant attention go to different heads.
        seed: of the random part of a pattern.
        links, min_match, reach, fade: under `lz`, the links of a position, the shortest match, the
            greatest distance, and the distance past which a link counts for less (0 for none).
        lengths: [batch]; each sequence is padded on the right from there.
        documents: [batch, length] ids; each document gets the pattern that it would get alone.
        settings: those of a method of your own.
    """
    check_unrecorded("build_mask", data, lengths, documents)
    config = config_from_keywords(MaskConfig.among(locals()) | {"seed": seed} | settings)
    return mask_from_data(data, config, heads, lengths, documents)


@eager
@outside_transforms
def mask_from_data(
    data: Data, config: MaskConfig, heads: int, lengths: Lengths = None, documents: Documents = None
) -> Mask:
    check_unrecorded("build_mask", data, lengths, documents)  # a model calls this directly
    rows, length = read(data, lengths, documents)
    check_bytes(rows, config)

    fixed = documents is None and not config.method_class.linked and not _reads(config, length)
    short = len(rows) * length <= _MOST_CACHED_BLOCKS * config.block_size
    if fixed and short and type(heads) is int and not callable(config.scorer):
        sizes = tuple(len(row[0]) for row in rows)
        return Mask(_cached_layout(config, heads, sizes, length).copy())

    def scored(items: np.ndarray) -> Document:
        scores = score_items(config, items) if _reads(config, len(items)) else None
        return Document(len(items), scores, items)

    return mask_from_documents([list(map(scored, row)) for row in rows], config, heads, length)


def check_bytes(rows: list[list[np.ndarray]], config: MaskConfig) -> None:
    """For what `read` gives. A scorer takes bytes."""
    if config.scored and rows[0][0].dtype != np.uint8:
        items = np.concatenate([document for row in rows for document in row])
        if not 0 <= items.min() <= items.max() <= 255:  # the padding may hold anything
            raise GzattnError(
                f"data must hold bytes, 0 to 255, but ranges from {items.min()} to {items.max()}: "
                'for a tokenizer\'s ids use method="lz" or gzattn.hf.enable'
            )


def score_items(config: MaskConfig, items: np.ndarray) -> np.ndarray:
    return score_text(items.astype(np.uint8).tobytes(), config.block_size, config.scorer)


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
    tables: Links | None = None
    for number, row in enumerate(rows):
        first = 0
        for document in row:
            keys, priors = _document_links(document, config, role)
            if len(rows) == 1 and len(keys) == length:  # the only document
                return keys[None], priors[None]
            shape = (len(rows), length, keys.shape[1])
            tables = tables or (np.full(shape, -1, np.int32), np.full(shape, -np.inf, np.float32))
            own = (number, slice(first, first + document.length))
            tables[0][own], tables[1][own] = keys + (keys >= 0) * np.int32(first), priors
            first += document.length
    assert tables is not None
    return tables


def _document_links(document: Document, config: MaskConfig, role: Role) -> Links:
    if document.items is None:
        raise GzattnError(f"{config.method} needs the text itself, not only its scores")
    links = config.start().follow(document.items, role)
    if role.far and config.method_class.has_far:
        blocks = -(-document.length // config.block_size)
        hide_links(*links, _far(config, blocks, document.scores), blocks, config.block_size)
    return links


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
    method, far = config.start(), _far(config, blocks, scores)
    return [key_lists(method.all_edges(role, far, blocks), blocks) for role in groups]


def _far(config: MaskConfig, blocks: int, scores: np.ndarray | None) -> np.ndarray:
    scores = scores if config.scored else np.zeros(blocks)
    return NO_EDGES if scores is None else config.start().edges(scores, blocks)


_cached_lists = functools.lru_cache(maxsize=32)(_lists)
