"""A text cut into sequences, as a model would see it, and the mask of each."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from gzattn.errors import GzattnError
from gzattn.lab.inspection.links import LinkCounts, LinkTable
from gzattn.masks import Mask, MaskConfig, mask_from_scores
from gzattn.masks.build import Document, mask_from_documents
from gzattn.masks.limits import MAX_HEADS, MAX_LENGTH, check_int
from gzattn.masks.scorers import score_span, score_text

MAX_SEQUENCE_BLOCKS = 8192  # BigBird's mask, built for comparison, is quadratic
MAX_SEQUENCE_LINKS = 2**24


@dataclass(frozen=True)
class Group:
    """The pattern that alike heads share in one sequence."""

    name: str
    heads: int
    counts: np.ndarray  # key blocks per query block
    keys: np.ndarray  # the rows' key blocks, end to end

    @property
    def queries(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts)), self.counts)


@dataclass(frozen=True)
class Passage:
    """One sequence. `ratios`, `thresholds` and `literal` have one entry per whole block."""

    start: int
    text: bytes
    ratios: np.ndarray
    thresholds: np.ndarray  # NaN where there is nothing to compare with
    literal: np.ndarray
    groups: list[Group]
    bigbird: Group
    long_range_edges: int
    density: float
    bigbird_density: float
    links: LinkTable | None  # if the method has them


@dataclass(frozen=True)
class Summary:
    """Totals over sequences. The fields are the keys of `gzattn inspect --json`."""

    bytes: int
    sequences: int
    whole_blocks: int
    literal_blocks: int
    literal_share: float
    edges: dict[str, int]
    long_range_edges: int
    bigbird_edges: int
    dense_edges: int
    density: float
    bigbird_density: float
    links: LinkCounts | None


class Inspection:
    """The passages of `text`, each computed when it is asked for."""

    def __init__(self, name: str, text: bytes, config: MaskConfig, heads: int, seq_len: int):
        check_int("--heads", heads, 1, MAX_HEADS)
        check_int("--seq-len", seq_len, config.block_size, MAX_LENGTH)
        if not text:
            raise GzattnError(f"{name} holds no text: there is nothing to inspect")
        longest = MAX_SEQUENCE_BLOCKS * config.block_size
        if min(seq_len, len(text)) > longest:
            raise GzattnError(
                f"inspect takes at most {MAX_SEQUENCE_BLOCKS:,} blocks per sequence: "
                f"use --seq-len {longest} or less, or a larger --block-size"
            )
        self.linked = config.method_class.linked
        if self.linked and min(seq_len, len(text)) * config.links > MAX_SEQUENCE_LINKS:
            raise GzattnError(
                f"inspect takes at most {MAX_SEQUENCE_LINKS:,} links per sequence: "
                f"use --seq-len {MAX_SEQUENCE_LINKS // config.links} or less, or fewer --links"
            )
        self.name, self.text, self.config = name, text, config
        self.heads, self.seq_len = heads, seq_len
        self._bigbird: dict[int, Mask] = {}

    def __len__(self) -> int:
        return -(-len(self.text) // self.seq_len)

    def __iter__(self) -> Iterator[Passage]:
        return map(self.passage, range(len(self)))

    def passage(self, index: int) -> Passage:
        config, start = self.config, index * self.seq_len
        text = self.text[start : start + self.seq_len]
        scores = score_text(text, config.block_size, config.scorer)
        document = Document(len(text), scores, np.frombuffer(text, np.uint8))
        mask = mask_from_documents([[document]], config, self.heads, len(text))
        if len(text) not in self._bigbird:
            baseline = replace(config, method="bigbird")
            self._bigbird[len(text)] = mask_from_scores([scores], [len(text)], baseline, 1)
        bigbird = self._bigbird[len(text)]
        method = config.start()
        roles = Counter(role.name for role in method.roles(self.heads))
        groups = [_group(mask, g, role, heads) for g, (role, heads) in enumerate(roles.items())]
        widest = max(groups, key=lambda group: len(group.keys))  # it has every block of the others
        _, thresholds, literal = method.selection(scores)
        unit = score_span(config.scorer) or config.block_size
        links = None
        if self.linked:
            keys, heads = mask.to_links()[0].numpy(), mask.layout.link_heads
            links = LinkTable(text, keys, heads, config.block_size, method.window)
        return Passage(
            start=start,
            text=text,
            ratios=scores / unit,
            thresholds=thresholds / unit,
            literal=literal,
            groups=groups,
            bigbird=_group(bigbird, 0, "BigBird", self.heads),
            long_range_edges=int((widest.queries - widest.keys > method.window).sum()),
            density=mask.density,
            bigbird_density=bigbird.density,
            links=links,
        )

    @property
    def ratio_label(self) -> str:
        scorer = self.config.scorer
        return str(scorer) if score_span(scorer) else f"{scorer} ratio"

    @property
    def threshold_label(self) -> str:
        return self.config.start().selection(np.empty(0))[0]


def _group(mask: Mask, index: int, name: str, heads: int) -> Group:
    layout = mask.layout
    offsets = layout.offsets.numpy()[index * layout.blocks : (index + 1) * layout.blocks + 1]
    return Group(name, heads, np.diff(offsets), layout.indices.numpy()[offsets[0] : offsets[-1]])


def summarise(passages: Iterable[Passage]) -> Summary:
    total: Counter[str] = Counter()
    edges: Counter[str] = Counter()
    links: Counter[str] = Counter()
    work = bigbird_work = 0.0
    for passage in passages:
        blocks, length = len(passage.bigbird.counts), len(passage.text)
        pairs = length * (length + 1) // 2
        total.update(
            bytes=length,
            sequences=1,
            whole_blocks=len(passage.literal),
            literal_blocks=int(passage.literal.sum()),
            long_range_edges=passage.long_range_edges,
            bigbird_edges=len(passage.bigbird.keys),
            dense_edges=blocks * (blocks + 1) // 2,
            pairs=pairs,
        )
        edges.update({group.name: len(group.keys) for group in passage.groups})
        links.update(asdict(passage.links.counts) if passage.links else {})
        work += passage.density * pairs
        bigbird_work += passage.bigbird_density * pairs
    dense_work = total.pop("pairs")
    return Summary(
        **total,
        literal_share=total["literal_blocks"] / max(total["whole_blocks"], 1),
        edges=dict(edges),
        density=work / dense_work,
        bigbird_density=bigbird_work / dense_work,
        links=LinkCounts(**links) if links else None,
    )
