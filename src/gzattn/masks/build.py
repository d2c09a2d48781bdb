"""Building a Mask from text, or from scores that the caller already has."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gzattn._compile import eager, outside_transforms
from gzattn.errors import GzattnError
from gzattn.masks.config import MaskConfig, config_from_keywords, no_method, with_window
from gzattn.masks.edges import NO_EDGES, hide_links, key_lists
from gzattn.masks.heads import Roles, head_roles, link_role
from gzattn.masks.inputs import (
    Context,
    Data,
    Documents,
    Lengths,
    check_unrecorded,
    read,
    read_context,
)
from gzattn.masks.layout import Layout, Lists, as_tensors, block_arrays
from gzattn.masks.mask import Mask
from gzattn.masks.methods.base import ALL, METHODS, Role
from gzattn.masks.scorers import Scorer, score_text
from gzattn.masks.votes import as_int32, fade_of, votes_after

_MOST_CACHED_BLOCKS = 512  # a dense pattern of this size takes half a megabyte
# What the padding holds in each of the `_document_links`.
_UNUSED = (np.int32(-1), np.float32(-np.inf), np.uint8(0), *np.array([0, -1, 0, 0], np.int32))
_PLAIN = {int, str, bool, type(None)}  # of keywords whose checks are remembered

Blocks = tuple[np.ndarray, ...]  # as `block_arrays` gives them


class Document(NamedTuple):
    length: int
    scores: np.ndarray | None = None  # one per whole block, if the method reads them
    items: np.ndarray | None = None  # uint8 or int64, if the method has links


@eager
@outside_transforms
def build_mask(
    data: Data,
    method: str | None = None,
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
    kv_heads: int | None = None,
    link_heads: int | None = None,
    context: Context = None,
    window_tokens: int | None = None,
    **settings: Any,
) -> Mask:
    """The pattern of each sequence of `data`, for `attention`.

    Args:
        data: bytes, a list of bytes, or integers [batch, length]. A method that scores blocks
            needs bytes; `lz` also takes token ids.
        method: required; what attention visits, such as "lz", "local", "gzip-causal" or "dense".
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
        kv_heads: the number of key heads. Query heads that share one get the same pattern.
        link_heads: how many query heads see the links, by default a quarter. They come last.
        context: the text before each row, as [batch, n] or a list of texts of any lengths. Only
            `to_votes` sees it, and with `documents` only in a row's first document.
        window_tokens: in place of `window`, a query sees exactly this many last positions, itself
            included, beside the sinks, its links and its distant blocks.
        settings: those of a method of your own.
    """
    if method is None:
        raise no_method(name for name, own in METHODS.items() if not own.learned)
    keywords = MaskConfig.among(locals()) | {"seed": seed} | settings
    config, roles = resolve(keywords, heads, kv_heads, link_heads, window_tokens)
    return mask_from_data(data, config, roles, lengths, documents, context)


def resolve(keywords: dict[str, Any], *others: Any) -> tuple[MaskConfig, Roles]:
    """For `build_mask` and `Cache`. For a short input, it would take as long as attention."""
    plain = _PLAIN.issuperset(map(type, (*others, *keywords.values())))
    return (_cached_resolved if plain else _resolved)(*others, **keywords)


def _resolved(
    heads: int, kv_heads: int | None, link_heads: int | None, tokens: int | None, /, **keywords: Any
) -> tuple[MaskConfig, Roles]:
    config = config_from_keywords(keywords)
    config = config if tokens is None else with_window(config, tokens)
    return config, head_roles(config, heads, kv_heads, link_heads)


_cached_resolved = functools.lru_cache(maxsize=32, typed=True)(_resolved)


def mask_from_data(
    data: Data,
    config: MaskConfig,
    heads: int | Roles,
    lengths: Lengths = None,
    documents: Documents = None,
    context: Context = None,
) -> Mask:
    check_unrecorded("build_mask", data, lengths, documents, context)
    rows, length = read(data, lengths, documents)
    check_bytes(rows, config)
    if context is not None and not config.method_class.linked:
        raise GzattnError(f'{config.method} has no links to find in a context: use method="lz"')
    before = None if context is None else read_context(context, len(rows))

    def scored(items: np.ndarray) -> Document:
        scores = score_items(config, items) if _reads(config, len(items)) else None
        return Document(len(items), scores, items)

    scored_rows = [list(map(scored, row)) for row in rows]
    return mask_from_documents(scored_rows, config, heads, length, before)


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


def mask_from_scores(
    scores: Sequence[np.ndarray | None], lengths: Sequence[int], config: MaskConfig, heads: int
) -> Mask:
    """`scores[b]` has one entry per whole block of sequence b; unscored methods ignore it."""
    rows = [[Document(n, own)] for n, own in zip(lengths, scores, strict=True)]
    return mask_from_documents(rows, config, heads, max(lengths))


def mask_from_documents(
    rows: Sequence[Sequence[Document]],
    config: MaskConfig,
    heads: int | Roles,
    length: int,
    context: list[np.ndarray] | None = None,
) -> Mask:
    """Each row's documents lie end to end, and padding follows them up to `length`."""
    roles = heads if isinstance(heads, Roles) else head_roles(config, heads)
    links, text = None, []
    if config.method_class.linked:
        keys, priors, *text = _links(rows, config, link_role(roles), length, context)
        links = keys, priors
    short = len(rows) * length <= _MOST_CACHED_BLOCKS * config.block_size
    fixed = all(len(row) == 1 and row[0].scores is None for row in rows)
    if fixed and short and not callable(config.scorer):
        sizes = tuple([row[0].length for row in rows])
        blocks = [x.copy() for x in _cached_blocks(config, roles, sizes, length)]
    else:
        blocks = [*_blocks(rows, config, roles, length)]
    link_heads = sum([role.links for role in roles])
    layout = Layout.of_arrays(blocks, links, config.block_size, link_heads, *config.exact_window)
    return Mask(layout, as_tensors(*text), fade_of(config))


@functools.lru_cache(maxsize=8)
def _cached_blocks(config: MaskConfig, roles: Roles, sizes: tuple[int, ...], length: int) -> Blocks:
    """Of blocks that do not depend on the text."""
    return _blocks([[Document(size)] for size in sizes], config, roles, length)


def _blocks(
    rows: Sequence[Sequence[Document]], config: MaskConfig, roles: Roles, length: int
) -> Blocks:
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
    lengths = [sum(document.length for document in row) for row in rows]
    return block_arrays(lists, list(map(groups.index, roles)), lengths, starts)


def _block_starts(row: Sequence[Document], length: int, block_size: int) -> np.ndarray:
    """Each document begins a block. The last one's blocks run on through the padding."""
    parts, first = [], 0
    for document in row[:-1]:
        parts.append(first + np.arange(0, document.length + 1, block_size))
        first += document.length
    return np.concatenate([*parts, np.arange(first, length, block_size)])


def _links(
    rows: Sequence[Sequence[Document]],
    config: MaskConfig,
    role: Role,
    length: int,
    context: list[np.ndarray] | None,
) -> list[np.ndarray]:
    """The `_document_links` in their places, [batch, length, ...] each."""
    tables: list[np.ndarray] = []
    for number, row in enumerate(rows):
        first = 0
        for document in row:
            before = None if context is None else context[number][: 0 if first else None]
            found = _document_links(document, config, role, before)
            if len(rows) == 1 and document.length == length:  # the only document
                return [own[None] for own in found]
            tables = tables or [
                np.full((len(rows), length, *own.shape[1:]), unused)
                for own, unused in zip(found, _UNUSED, strict=False)
            ]
            if first:
                found[0] += (found[0] >= 0) * np.int32(first)
            for table, own in zip(tables, found, strict=True):
                table[number, first : first + document.length] = own
            first += document.length
    return tables


def _document_links(
    document: Document, config: MaskConfig, role: Role, before: np.ndarray | None
) -> list[np.ndarray]:
    """The links and their priors, and then what a Mask keeps of the text."""
    if (items := document.items) is None:
        raise GzattnError(f"{config.method} needs the text itself, not only its scores")
    keys, priors, matches = config.start().follow_to_end(items, role)
    if role.far and config.method_class.has_far:
        blocks = -(-document.length // config.block_size)
        hide_links(keys, priors, _far(config, blocks, document.scores), blocks, config.block_size)
    votes = () if before is None else votes_after(before, items, config)
    return [keys, priors, matches, as_int32(items), *votes]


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


def check_pairs(config: MaskConfig, length: int, scores: np.ndarray | None) -> None:
    """Refuses a sequence of which `build_mask` would list too many block pairs."""
    blocks = -(-length // config.block_size)
    config.start().all_edges(ALL, _far(config, blocks, scores), blocks)


def _far(config: MaskConfig, blocks: int, scores: np.ndarray | None) -> np.ndarray:
    scores = scores if config.scored else np.zeros(blocks)
    return NO_EDGES if scores is None else config.start().edges(scores, blocks)


_cached_lists = functools.lru_cache(maxsize=32)(_lists)
