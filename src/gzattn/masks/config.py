"""The settings that define a mask."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from gzattn._compile import warn
from gzattn.errors import GzattnError
from gzattn.masks.finder import LONGEST_MATCH
from gzattn.masks.layout import window_blocks
from gzattn.masks.limits import MAX_BLOCK_SIZE, MAX_LENGTH, MAX_LINKS, check_int
from gzattn.masks.methods import METHODS, Method
from gzattn.masks.scorers import SCORERS, Scorer
from gzattn.schema import MAX_INT, Schema, setting

_COUNT = {"ge": 0, "le": MAX_LENGTH}


@dataclass(frozen=True)
class MaskConfig(Schema):
    SECTION = "Mask"

    method: str = setting("gzip-causal", "What attention visits.", METHODS)
    block_size: int = setting(128, "Bytes per block.", ge=1, le=MAX_BLOCK_SIZE)
    window: int = setting(1, "Earlier blocks that count as local.", **_COUNT)
    scorer: str | Scorer = setting("gzip", "What scores a block; hash is a control.", SCORERS)
    top_k: int = setting(8, "Long-range blocks per query block.", **_COUNT)
    sinks: int = setting(0, "First blocks that every query sees.", **_COUNT)
    split_heads: bool = setting(True, "Give local and long-range attention to different heads.")
    mask_seed: int = setting(42, "Seed of the random part of a pattern.", ge=0, le=MAX_INT)
    links: int = setting(8, "Links per position, under lz.", ge=1, le=MAX_LINKS)
    min_match: int = setting(3, "Shortest match that gives a link.", ge=1, le=LONGEST_MATCH)
    reach: int = setting(0, "How far back a link may point; 0 for no limit.", **_COUNT)
    fade: int = setting(0, "Distance past which a link counts for less; 0 for none.", **_COUNT)

    @property
    def method_class(self) -> type[Method]:
        return METHODS[self.method]

    @property
    def scored(self) -> bool:
        """Whether the mask depends on the scores of blocks."""
        return "scorer" in self.method_class.settings

    @property
    def exact_window(self) -> tuple[int, int]:
        """A Layout's `window_tokens` and `sinks`."""
        return 0, 0

    def start(self) -> Method:
        """The method at the start of a sequence."""
        if self.method_class.learned:
            raise GzattnError(
                f"{self.method} is learned inside a model and has no Mask: train with it instead"
            )
        return self.method_class(self)


@dataclass(frozen=True)
class WindowedConfig(MaskConfig):
    """Its `window` holds the blocks that a window in tokens reaches into. No model stores one."""

    window_tokens: int = setting(1, "Last positions that a query sees.", ge=1, le=MAX_LENGTH)

    @property
    def exact_window(self) -> tuple[int, int]:
        return self.window_tokens, self.sinks


def with_window(config: MaskConfig, tokens: int) -> MaskConfig:
    check_int("window_tokens", tokens, 1, MAX_LENGTH)
    method = config.method_class
    # Only blocks that are chosen by their scores are sure to lie outside the window.
    if "window" not in method.settings or (method.has_far and not config.scored):
        raise GzattnError(
            f'the method {config.method} takes no window_tokens: use "local", "lz" or "gzip-topk"'
        )
    if config.window != MaskConfig.window:
        raise GzattnError("window_tokens takes the place of window: pass only one of them")
    own: dict[str, Any] = {"window": window_blocks(tokens, config.block_size)}
    return WindowedConfig(**config.flat() | own, window_tokens=tokens)


def no_method(choices: Iterable[str]) -> GzattnError:
    """There is no default, since a model works only with the mask that it was trained with."""
    return GzattnError(f"name a method: choose from {', '.join(choices)}")


def warn_of_ignored(method: str, given: Iterable[str]) -> None:
    """`given` names the settings that the user chose."""
    read = ("method", "block_size", "sinks", *METHODS[method].settings)
    if ignored := [name for name in given if name in MaskConfig.specs() and name not in read]:
        names = ", ".join(ignored).replace("mask_seed", "the mask's seed")
        warn(f"the method {method} ignores {names}: its settings are {', '.join(read[1:])}")


def config_from_keywords(keywords: dict[str, Any], defaults: Any = MaskConfig) -> MaskConfig:
    """From the keywords of a public function. Those that differ from `defaults` count as chosen."""
    settings = {"mask_seed" if name == "seed" else name: x for name, x in keywords.items()}
    config = MaskConfig(**settings)
    chosen = [name for name in settings if getattr(config, name) != getattr(defaults, name)]
    warn_of_ignored(config.method, chosen)
    return config
