"""The settings that define a model."""

import functools
from dataclasses import dataclass

from gzattn.errors import GzattnError, warn
from gzattn.masks import MaskConfig
from gzattn.masks.heads import Roles, head_roles
from gzattn.masks.limits import MAX_HEADS, MAX_LENGTH
from gzattn.schema import setting

VOCABULARY = 256
START = b"\n"  # stands before a document, so that its first byte has something to follow
_FAR = 4  # training lengths; links of twice that length were measured to help, of 8 times to harm


@dataclass(frozen=True)
class ModelConfig(MaskConfig):
    SECTION = "Model"

    dim: int = setting(128, "Width of the model.", ge=1, le=2**16)
    layers: int = setting(4, "Transformer layers.", ge=1, le=2**10)
    heads: int = setting(4, "Attention heads.", ge=1, le=MAX_HEADS)
    ffn: int = setting(512, "Width of the feed-forward layers.", ge=1, le=2**18)
    seq_len: int = setting(2048, "Context, in bytes.", ge=1, le=MAX_LENGTH)
    dropout: float = setting(0.0, "Dropout rate.", ge=0, lt=1)
    positions: str = setting("rotary", "How the model tells positions.", ("rotary", "learned"))
    ngram_rows: int = setting(0, "Rows of hashed n-gram embeddings; 0 for none.", ge=0, le=2**30)
    votes: bool = setting(False, "Let links vote for the next byte.")
    link_attention: bool = setting(True, "Let some heads attend to the links.")
    link_bias: bool = setting(False, "Learn how far those heads should trust each link.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.checked({"scorer": self.scorer})  # a function could not be stored
        if self.dim % self.heads:
            raise GzattnError(f"dim ({self.dim}) must be a multiple of heads ({self.heads})")
        if self.positions == "rotary" and self.head_dim % 2:
            raise GzattnError(
                f"rotary positions turn pairs of features, but dim / heads is {self.head_dim}: "
                "make it even, or use learned positions"
            )

    @property
    def head_dim(self) -> int:
        return self.dim // self.heads

    @functools.cached_property
    def roles(self) -> Roles:
        """Of the heads; none under a method that learns its own pattern."""
        if self.method_class.learned:
            return Roles()
        return head_roles(self, self.heads, link_heads=None if self.link_attention else 0)

    @functools.cached_property
    def link_heads(self) -> int:
        """The last heads that see links alone. Distance means nothing to them."""
        return sum(not role.blocks for role in self.roles)

    @property
    def uses_votes(self) -> bool:
        """A method without links leaves the weights of votes and of the bias unused."""
        return self.votes and self.method_class.linked

    @functools.cached_property
    def uses_link_bias(self) -> bool:
        return self.link_bias and any(role.links for role in self.roles)

    @property
    def mask(self) -> MaskConfig | None:
        """None for a method that learns its own pattern."""
        return None if self.method_class.learned else self


def warn_of_new_distances(config: ModelConfig, length: int) -> None:
    if warning := new_distances(config, length):
        warn(warning)


def new_distances(config: ModelConfig, length: int) -> str:
    """Why `length` bytes in one pass bring distances that the model was not trained on, or ""."""
    method, context = config.start(), config.seq_len
    if length <= context:
        return ""
    rotated_links = any(role.links and role.blocks for role in config.roles)
    unfaded = config.link_heads and "fade" in method.settings and not config.fade
    remedy = ""
    if config.sinks:
        cause = "it has sinks"
    elif rotated_links and not 0 < config.reach < context:
        cause = "its links share their heads with the window"
    elif (method.window + 1) * config.block_size > context:
        cause = "its window is longer than that"
    elif unfaded and min(length, config.reach or length) > _FAR * context:
        cause = "its links do not fade"
        remedy = f" than with no links: set fade to {context}, as in --fade {context}"
    else:
        return ""
    return (
        f"this model was trained on {context:,} bytes at a time and {cause}, so in a longer text "
        f"it meets distances that it never learned, and may do worse{remedy}"
    )
