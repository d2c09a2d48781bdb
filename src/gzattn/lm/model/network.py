"""A pre-norm transformer over bytes, as in the paper's appendix, and our additions to it."""

import functools
from collections.abc import Callable
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from gzattn._compile import eager, outside_transforms
from gzattn.attention import attention, parallel
from gzattn.errors import GzattnError
from gzattn.lm.model import fused
from gzattn.lm.model.config import VOCABULARY, ModelConfig, warn_of_new_distances
from gzattn.lm.model.ngrams import Ngrams
from gzattn.lm.model.noise import dropout
from gzattn.lm.model.rotary import rotary_embeddings, rotate
from gzattn.lm.model.sbm import SBMAttention
from gzattn.masks import Mask, mask_from_data
from gzattn.masks.inputs import Context, Documents, Lengths
from gzattn.nn import LinkBias, LinkVotes

Attend = Callable[[Tensor, Tensor, Tensor], Tensor]  # all [batch, heads, length, head_dim]

_ID_DTYPES = (torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)


def _project(x: Tensor, layer: nn.Linear, residual: Tensor | None, fuses: bool) -> Tensor:
    if fuses:
        return fused.Linear.apply(x, layer.weight, layer.bias, residual)
    return layer(x) if residual is None else residual + layer(x)


class Block(nn.Module):
    sbm: SBMAttention  # only under that method

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.heads, self.fused = config.heads, False
        self.attention_norm = nn.LayerNorm(config.dim)
        self.qkv = nn.Linear(config.dim, 3 * config.dim)
        self.out = nn.Linear(config.dim, config.dim)
        self.ffn_norm = nn.LayerNorm(config.dim)
        self.up = nn.Linear(config.dim, config.ffn)
        self.down = nn.Linear(config.ffn, config.dim)
        std = _init_std(config)
        residual = std / (2 * config.layers) ** 0.5
        for linear in (self.qkv, self.out, self.up, self.down):
            nn.init.normal_(linear.weight, std=std if linear in (self.qkv, self.up) else residual)
            nn.init.zeros_(linear.bias)

    def forward(self, x: Tensor, attend: Attend, rotary: Tensor | None, rate: float) -> Tensor:
        """x is [batch, length, dim]; `rotary` holds rotary embeddings, and `rate` is dropout's."""
        fuses, normed = self.fused and fused.fits(x), self.attention_norm(x)
        if fuses:
            q, k, v = fused.QKV.apply(normed, self.qkv.weight, self.qkv.bias, rotary, self.heads)
        else:
            q, k, v = self.qkv(normed).unflatten(2, (3, self.heads, -1)).unbind(2)
            q, k = (q, k) if rotary is None else (rotate(q, rotary), rotate(k, rotary))
        # Views only: the kernel reads these strides in place and lays its output out like q.
        mixed = attend(q.transpose(1, 2), k.transpose(1, 2), v.transpose(1, 2))
        # Dropout comes between a layer and its residual, which then cannot be one step.
        y = _project(mixed.transpose(1, 2).flatten(2), self.out, None if rate else x, fuses)
        x = x + dropout(y, rate) if rate else y
        normed, residual = self.ffn_norm(x), None if rate else x
        if fuses:
            weights = (self.up.weight, self.up.bias, self.down.weight, self.down.bias)
            y = fused.FeedForward.apply(normed, residual, torch.is_grad_enabled(), *weights)
        else:
            y = _project(F.gelu(self.up(normed)), self.down, residual, fuses)
        return x + dropout(y, rate) if rate else y


class Network(nn.Module):
    """`model(ids)` gives logits [batch, length, 256], of which row t predicts byte t + 1."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config
        self.checkpoint_activations = self.fused = False
        self.embedding = nn.Parameter(_init_std(config) * torch.randn(VOCABULARY, config.dim))
        blocks = [Block(config) for _ in range(config.layers)]
        self.blocks = nn.ModuleList(blocks)
        self.norm = nn.LayerNorm(config.dim)
        # What only some models have is drawn last, so that one seed gives all the same start.
        self.positions = None
        if config.positions == "learned":
            table = _init_std(config) * torch.randn(config.seq_len, config.dim)
            self.positions = nn.Parameter(table)
        self.ngrams = self.votes = self.link_bias = None
        if config.ngram_rows:
            self.ngrams = Ngrams(config.ngram_rows, config.dim)
        if config.votes:
            votes = LinkVotes(VOCABULARY, config.dim, mixture=True)
            self.votes = votes.requires_grad_(config.uses_votes)
        if config.link_bias:
            self.link_bias = LinkBias().requires_grad_(config.uses_link_bias)
        if config.method_class.learned:
            with torch.random.fork_rng(devices=[]):
                for layer, block in enumerate(blocks):
                    block.sbm = SBMAttention(config, layer)

    def fuse(self, on: bool = True) -> Self:
        """Use `fused` where it fits. Hooks on the linear layers are then no longer called."""
        for module in (self, *self.blocks):
            vars(module)["fused"] = on
        return self

    @eager
    @outside_transforms
    def build_mask(
        self,
        ids: Tensor,
        lengths: Lengths = None,
        documents: Documents = None,
        context: Context = None,
    ) -> Mask | None:
        """The mask of this model's method for `ids`; None for sbm. Only votes see `context`."""
        config = self.config
        if config.method_class.learned:
            if documents is not None:
                raise GzattnError(f"{config.method} cannot keep documents apart")
            return None
        context = context if config.uses_votes else None
        return mask_from_data(ids, config, config.roles, lengths, documents, context)

    def forward(self, ids: Tensor, mask: Mask | None = None, group: Any = None) -> Tensor:
        """`ids` are bytes [batch, length]. Without a `mask`, the model builds its own.

        The ranks of a process `group` all pass the same, and each gets its shard's logits.
        """
        mask, own, table = self._prepare(ids, mask, group)
        options: dict[str, Any] = {} if group is None else {"group": group}
        rate = self.config.dropout if self.training else 0.0
        recompute = self.checkpoint_activations and torch.is_grad_enabled()
        x = dropout(self.add_ngrams(self.embed(ids[:, own].long(), own.start), ids, own), rate)
        if (bias := self.bias_of(mask)) is not None:
            options["link_bias"] = bias[:, :, own]
        for block in self.blocks:
            if mask is None:
                attend = functools.partial(block.get_submodule("sbm"), seeded=not self.training)
            else:
                attend = functools.partial(attention, mask=mask, **options)
            if recompute:
                x = checkpoint(block, x, attend, table, rate, use_reentrant=False)
            else:
                x = block(x, attend, table, rate)
        return self.predict(x, mask, own.start)

    def embed(self, ids: Tensor, start: int = 0) -> Tensor:
        x = F.embedding(ids, self.embedding)
        return x if self.positions is None else x + self.positions[start : start + ids.shape[1]]

    def add_ngrams(self, x: Tensor, ids: Tensor, own: slice) -> Tensor:
        """To `x`, which embeds the positions `own` of `ids`."""
        if self.ngrams is None:
            return x
        rows = self.ngrams.rows(ids, own)
        return _project(rows, self.ngrams.out, x, self.fused and fused.fits(x))

    def bias_of(self, links: Any) -> Tensor | None:
        """The `link_bias` of attention, for a mask or a cache's step. All layers share it."""
        return self.link_bias(links) if self.link_bias and self.config.uses_link_bias else None

    def unembed(self, x: Tensor) -> Tensor:
        if self.fused and fused.fits(x):
            return fused.Linear.apply(self.norm(x), self.embedding, None, None)
        return F.linear(self.norm(x), self.embedding)

    def predict(self, x: Tensor, links: Any, start: int) -> Tensor:
        """The logits with any votes, from the last layer's states of the positions from `start`."""
        if self.votes is None or not self.config.uses_votes:
            return self.unembed(x)
        return self.votes(self.unembed(x), self.norm(x), links, start)

    def rotary_table(self, start: int, stop: int) -> Tensor | None:
        if self.positions is not None:
            return None
        config, kind = self.config, (self.embedding.dtype, self.embedding.device)
        return rotary_embeddings(
            start, stop, config.head_dim, *kind, config.heads, config.link_heads
        )

    @eager
    def _prepare(
        self, ids: Tensor, mask: Mask | None, group: Any
    ) -> tuple[Mask | None, slice, Tensor | None]:
        """Check the input, and fetch the mask, this rank's positions and their rotary table."""
        if not isinstance(ids, Tensor):
            raise GzattnError(
                f"ids must be a tensor of bytes, not {type(ids).__name__}: "
                "make one with torch.tensor([list(text.encode())])"
            )
        if ids.dtype not in _ID_DTYPES or ids.ndim != 2 or ids.numel() == 0:
            raise GzattnError(
                "ids must be a non-empty integer tensor [batch, length], "
                f"not {ids.dtype} {list(ids.shape)}"
            )
        if ids.device != self.embedding.device:
            raise GzattnError(
                f"ids are on {ids.device} but the model is on {self.embedding.device}: use .to()"
            )
        if ids.dtype != torch.uint8:  # which cannot be out of range; looking waits for a GPU
            low, high = map(int, ids.aminmax())
            if low < 0 or high >= VOCABULARY:
                raise GzattnError(f"ids must be bytes, 0 to 255, but range from {low} to {high}")
        if self.positions is not None and ids.shape[1] > self.config.seq_len:
            raise GzattnError(
                f"the input has {ids.shape[1]:,} bytes but the model learned only "
                f"{self.config.seq_len:,} positions: shorten it, or train with rotary positions"
            )
        if mask is None:
            mask = self.build_mask(ids)
            if self.config.method_class.linked:
                warn_of_new_distances(self.config, ids.shape[1])
        elif self.config.method_class.learned:
            raise GzattnError("an sbm model samples its own pattern: call it without a mask")
        if mask is None and group is not None:
            raise GzattnError("an sbm model has no mask by which to share keys: pass no group")
        own = parallel.shard(ids.shape[1], group)
        return mask, own, self.rotary_table(own.start, own.stop)


def _init_std(config: ModelConfig) -> float:
    """GPT-2's 0.02 at its width, which is the paper's; narrower models start larger."""
    return 0.02 * (768 / config.dim) ** 0.5
