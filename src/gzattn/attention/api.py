"""Check the arguments, choose a back end, and call it."""

from typing import TYPE_CHECKING, Literal, overload

import torch
from torch import Tensor

from gzattn._compile import in_onnx_export, is_recorded, refuse, warn
from gzattn.attention import checks, operator, parallel, shortcut
from gzattn.attention.backend import BACKENDS, find
from gzattn.attention.call import Call
from gzattn.attention.clusters.settings import Clustering, clustering_of
from gzattn.masks import Mask

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


@overload
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    scale: float | None = ...,
    backend: str = ...,
    *,
    return_lse: Literal[False] = ...,
    summaries: bool = ...,
    open_blocks: int = ...,
    cluster_span: int = ...,
    open_share: float = ...,
    group: "ProcessGroup | None" = ...,
    link_bias: Tensor | None = ...,
) -> Tensor: ...
@overload
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    scale: float | None = ...,
    backend: str = ...,
    *,
    return_lse: Literal[True],
    summaries: bool = ...,
    open_blocks: int = ...,
    cluster_span: int = ...,
    open_share: float = ...,
    group: "ProcessGroup | None" = ...,
    link_bias: Tensor | None = ...,
) -> tuple[Tensor, Tensor]: ...
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    scale: float | None = None,
    backend: str = "auto",
    *,
    return_lse: bool = False,
    summaries: bool = False,
    open_blocks: int = 0,
    cluster_span: int = 0,
    open_share: float = 0.0,
    group: "ProcessGroup | None" = None,
    link_bias: Tensor | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Causal attention over the blocks and links of `mask`, in place of PyTorch's SDPA.

    Args:
        q: [batch, heads, queries, dim]. Fewer queries than keys are the last positions. A single
            query stands at its own row's last real position, however long that row is.
        k: [batch, kv_heads, length, dim], where kv_heads divides heads.
        v: [batch, kv_heads, length, value_dim].
        mask: Built for `batch`, `heads` and `length`. One sequence or one head serves any number.
        scale: The factor of the scores, by default 1 / sqrt(dim).
        backend: auto, native, triton, flex, sdpa or reference.
        return_lse: Whether to return each query's log-sum-exp of scaled scores too.
        summaries: Whether the keys that the mask skips stand in as their clusters' mean values.
        open_blocks: Each query opens this many clusters, those that may hold its highest scores.
        cluster_span: Each whole span of this many positions before a query's window is regrouped
            into clusters of similar keys. It is the block size times a power of two, such as 512.
            Without it, each block is a cluster.
        open_share: A query also opens each cluster that may hold this share of its attention, such
            as 0.01. Of an open cluster, it then reads only the keys whose 4-bit codes say that they
            may matter, unless gradients are needed.
        group: The ranks that share each sequence. Each passes its contiguous shard of q, k and v,
            in the order of the ranks, with the mask of the whole sequence.
        link_bias: [batch, 1 or link heads, queries, links], aligned with `mask.to_links()`. It is
            added to the links' scaled scores in place of their priors, and gets a gradient.

    Returns:
        The output [batch, heads, queries, value_dim] in the inputs' type, 0 in the padding.
        With `return_lse`, also float32 [batch, heads, queries], -inf in the padding.
    """
    clustering = clustering_of(summaries, open_blocks, cluster_span, open_share)
    if group is not None:
        options = {"scale": scale, "backend": backend, "return_lse": return_lse}
        out, lse = parallel.attend(
            run, group, q, k, v, mask, clustering=clustering, link_bias=link_bias, **options
        )
        return (out, lse) if return_lse else out
    out, lse = run(q, k, v, mask, scale, backend, return_lse, clustering, link_bias=link_bias)
    if not is_recorded() and (ends := checks.ragged_lengths(q, mask.layout)):
        # Only the last positions can be queries, so the one query is asked at each row's end.
        warn(f"rows of unequal length make a single query slow: {checks.USE_CACHE}")
        first = min(end for end in ends if end) - 1
        repeated = q.expand(-1, -1, mask.length - first, -1)
        bias = None if link_bias is None else link_bias.expand(-1, -1, mask.length - first, -1)
        out, lse = run(repeated, k, v, mask, scale, backend, return_lse, clustering, link_bias=bias)
        own = torch.tensor(ends, device=q.device).sub(first + 1).clamp(min=0)[:, None, None]
        out = out.take_along_dim(own[..., None], 2)
        lse = lse.take_along_dim(own, 2) if return_lse else lse
    return (out, lse) if return_lse else out


def run(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    scale: float | None,
    backend: str,
    return_lse: bool,
    clustering: Clustering | None,
    cap: float = 0.0,
    link_bias: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """As `attention`, but every query in the padding gives zeros.

    The log-sum-exp means nothing unless it is asked for. A `cap` is served by the back end that has
    one, in the forward pass alone, and the caller must announce that.
    """
    if not isinstance(mask, Mask):
        refuse(
            f"mask must be a gzattn.Mask, not {type(mask).__name__}: "
            "make one with build_mask or Mask.from_blocks"
        )
    checks.check_tensors(q, k, v)
    q, k, v = checks.autocast(q, k, v)
    recorded = is_recorded()
    if not (recorded or return_lse or cap or clustering or link_bias is not None):
        out = shortcut.attend(q, k, v, mask.layout, scale, backend)
        if out is not None:
            return out, out
    if not (recorded and (torch.compiler.is_dynamo_compiling() or torch.jit.is_tracing())):
        checks.check_inputs(q, k, v, mask.layout)  # else the operator checks each later call
    if scale is not None:
        checks.check_scale(scale)
        q, scale = (q * scale, 1.0) if scale < checks.SMALLEST_SCALE else (q, float(scale))
    if recorded and in_onnx_export():
        refuse("ONNX has no sparse attention: export SDPA, with mask.to_bias() as an input")
    if cap and not find(backend).has_cap:
        backend = next(name for name, other in BACKENDS.items() if other.has_cap)
    lse = return_lse or clustering is not None  # by which clusters are merged
    if clustering and link_bias is not None:
        refuse("link_bias does not go with summaries, opened blocks or clusters: leave one out")
    if clustering:
        checks.check_no_window(mask.layout.window_tokens)
    priors = None if link_bias is None else checks.own_priors(link_bias, q, mask.layout)
    call = Call(q, k, v, mask.layout, scale or 0.0, lse, cap, recorded, clustering, priors)
    return operator.attend(find(backend).choose(call), call)
