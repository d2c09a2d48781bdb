"""Attention by its definition, with the mask written out: quadratic, for checking the others."""

import torch
from torch import Tensor

from gzattn._compile import outside_transforms, without_autocast
from gzattn.attention.backend import Backend
from gzattn.attention.call import Call, sum_dtype
from gzattn.attention.clusters import reference as clusters
from gzattn.attention.skipped.reference import with_skipped_blocks


class Reference(Backend, name="reference"):
    def is_eager(self, call: Call) -> bool:
        return True

    def attend(self, call: Call) -> tuple[Tensor, Tensor]:
        q = call.q
        if call.skipping and call.skipping.clustered:
            with without_autocast(q.device.type):
                return clusters.attend(call)
        k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (call.k, call.v))
        bias = outside_transforms(call.mask.bias)(q.shape[2]).to(q)
        with without_autocast(q.device.type):
            if call.skipping:
                k, v, bias = with_skipped_blocks(q, k, v, bias, call.mask, call.skipping)
            logits = (q @ k.mT * call.scale + bias).masked_fill(bias.isinf(), -torch.inf)
            return logits.softmax(-1) @ v, logits.to(sum_dtype(q)).logsumexp(-1)
