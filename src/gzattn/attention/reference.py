"""Attention by its definition, with the mask written out: quadratic, for checking the others."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn._compile import is_differentiated, outside_transforms, without_autocast
from gzattn.attention.backend import Backend
from gzattn.attention.call import Call, sum_dtype
from gzattn.attention.clusters import reference as clusters
from gzattn.masks.layout import Layout


class Reference(Backend, name="reference"):
    has_link_bias = has_window = True

    def is_eager(self, call: Call) -> bool:
        return True

    def attend(self, call: Call) -> tuple[Tensor, Tensor]:
        q = call.q
        if call.clustering:
            clustering = call.clustering._replace(whole=any(map(is_differentiated, call[:3])))
            with without_autocast(q.device.type):
                return clusters.attend(call._replace(clustering=clustering))
        k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (call.k, call.v))
        bias = _bias(call)
        with without_autocast(q.device.type):
            logits = (q @ k.mT * call.scale + bias).masked_fill(bias.isinf(), -torch.inf)
            return logits.softmax(-1) @ v, logits.to(sum_dtype(q)).logsumexp(-1)


def _bias(call: Call) -> Tensor:
    """[batch, heads, queries, length], to add to the scaled scores."""
    q, mask = call.q, call.mask
    if call.own_priors is None:
        return outside_transforms(mask.bias)(q.shape[2]).to(q)
    seen = outside_transforms(_without_priors)(mask, q.shape[2]).to(q)
    priors = call.link_priors(unused=0).to(q)
    keys = mask.links[:, None, -q.shape[2] :].to(q.device, torch.int64).clamp(min=0)
    added = priors.new_zeros((*priors.shape[:3], mask.length))
    added = added.scatter_add(3, keys.expand_as(priors), priors)
    return seen + F.pad(added, (0, 0, 0, 0, mask.heads - mask.link_heads, 0))


def _without_priors(mask: Layout, queries: int) -> Tensor:
    return replace(mask, priors=mask.priors.where(mask.priors.isinf(), 0)).bias(queries)
