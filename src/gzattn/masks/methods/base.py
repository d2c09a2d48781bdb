"""What a method must say about itself."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gzattn.masks.edges import NO_EDGES, band, pairs

METHODS: dict[str, type["Method"]] = {}

Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # links and priors as in Layout, and matches


class Role(NamedTuple):
    """What a group of alike heads attends to. With any blocks come its own and the sinks."""

    name: str
    near: bool  # the local window
    far: bool  # the method's long-range blocks
    links: bool = False  # single keys; such heads come last, and are all of one role

    @property
    def blocks(self) -> bool:
        return self.near or self.far


LOCAL, LONG_RANGE = Role("local", True, False), Role("long-range", False, True)
HYBRID, ALL = Role("hybrid", True, True), Role("all", True, True)
LINK, UNION = Role("link", False, False, True), Role("all", True, True, True)


class Method:
    """A rule that gives each query block its long-range key blocks.

    An instance follows one sequence. It starts at query block `row` 0 and moves on with `advance`.
    A subclass needs only `help` and `far`; the other defaults are right, but may be slow.
    It reads its settings as attributes of `config`.
    """

    name: ClassVar[str]
    help: ClassVar[str]
    settings: ClassVar[tuple[str, ...]] = ("window",)  # that it reads, beside block_size and sinks
    causal: ClassVar[bool] = True  # each row depends on earlier blocks alone
    learned: ClassVar[bool] = False  # a model samples the pattern itself, so there is no Mask
    linked: ClassVar[bool] = False  # it has `follow`
    has_far: ClassVar[bool] = False  # it has `far`; both are set when a class is defined
    retreats: ClassVar[bool] = True  # `retreat` undoes its `advance`, and
    crops: ClassVar[bool] = False  # `crop` its `follow`; also set when a class is defined
    streams: ClassVar[bool] = False  # rows stay short and blocks near, however long the text is
    colour: ClassVar[str] = "#777777"  # in figures

    def __init_subclass__(cls, name: str = "") -> None:
        cls.linked, cls.has_far = cls.follow is not Method.follow, cls.far is not Method.far
        cls.retreats = _undoes(cls, "retreat", "advance")
        cls.crops = cls.linked and _undoes(cls, "crop", "follow", "find")
        if name:
            cls.name, METHODS[name] = name, cls

    def __init__(self, config: Any) -> None:
        self.config, self.row = config, 0
        self.ends = False  # whether the next `follow` is the last, so that nothing need be kept

    @property
    def window(self) -> int:
        return self.config.window

    def window_of(self, role: Role) -> int:
        """A window in tokens is seen by every head that sees blocks."""
        return self.window if role.near or self.config.exact_window[0] else 0

    def roles(self, heads: int) -> list[Role]:
        """One per head, with alike heads together."""
        split = "split_heads" in self.settings and self.config.split_heads
        if self.linked and split and heads > 1:
            linked = max(1, heads // 4)
            return [HYBRID if self.has_far else LOCAL] * (heads - linked) + [LINK] * linked
        if self.linked or not split:
            return [UNION if self.linked else ALL] * heads
        roles = [LOCAL] * (heads // 2) + [LONG_RANGE] * (heads // 4)
        return roles + [HYBRID] * (heads - len(roles))

    def advance(self, score: float) -> None:
        """Complete the current block. Its score is 0 unless the method reads `scorer`."""
        self.row += 1

    def retreat(self) -> None:
        """Undo the last `advance`. Without this, a cropped cache starts the method again."""
        self.row -= 1

    def far(self) -> Sequence[int]:
        """The current row's long-range key blocks. Those chosen by score lie outside the window."""
        return ()

    def kept(self) -> Sequence[int]:
        """The earlier blocks that `far` may give for a later row. A cache drops the others."""
        return range(self.row * self.has_far)

    def follow(self, items: np.ndarray, role: Role) -> Found:
        """The next positions' links, priors and matches, [items, slots] each."""
        raise NotImplementedError

    def crop(self, length: int) -> None:
        """Undo `follow` from position `length` on. Without this, a cache follows all again."""
        raise NotImplementedError

    def skip(self, items: np.ndarray) -> None:
        """Moves past a context, whose own links are not wanted."""
        self.follow(items, LINK)

    def follow_to_end(self, items: np.ndarray, role: Role) -> Found:
        self.ends = True
        return self.follow(items, role)

    def edges(self, scores: np.ndarray, blocks: int) -> np.ndarray:
        """`far` for every row, on a new instance. `scores` has one entry per whole block."""
        edges: list[int] = []
        for score in scores[: blocks - 1].tolist() if self.has_far else ():
            self.advance(score)
            edges += [self.row * blocks + key for key in self.far()]
        return np.array(edges, dtype=np.int64)

    def selection(self, scores: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
        """For inspection: the threshold's name, its value at each block, and which blocks pass."""
        unused = "" if "scorer" in self.settings else f" (not used by {self.name})"
        means = np.full(len(scores), scores.sum() / max(len(scores), 1))
        return f"mean of the sequence{unused}", means, literal_flags(scores)

    def attended(self, role: Role) -> list[int]:
        """All key blocks of the current row, ascending."""
        if not role.blocks:
            return []
        near = range(max(self.row - self.window_of(role), 0), self.row + 1)
        sinks = range(min(self.config.sinks, self.row))
        return sorted({*sinks, *(self.far() if role.far else ()), *near})

    def all_edges(self, role: Role, far: np.ndarray, blocks: int) -> list[np.ndarray]:
        """`attended` for every row, as parts that may overlap."""
        if not role.blocks:
            return [NO_EDGES]
        rows = np.arange(blocks)
        parts = [band(self.window_of(role), blocks), *[far] * role.far]
        return [pairs(rows, rows[: self.config.sinks], 1, blocks), *parts]


def _undoes(cls: type, undo: str, *steps: str) -> bool:
    """An inherited `undo` knows nothing of the state that a subclass's own steps keep."""
    return undo in next(vars(own) for own in cls.__mro__ if {undo, *steps} & vars(own).keys())


def literal_flags(scores: np.ndarray) -> np.ndarray:
    """The paper's rule: above the mean of the whole sequence."""
    return scores * len(scores) > scores.sum()
