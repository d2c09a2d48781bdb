"""A whole back end in one file, as CONTRIBUTING.md describes it."""

import torch

from gzattn.attention import Backend


class Toy(Backend, name="toy"):
    def obstacle(self, call):
        return "the toy back end takes no float16" if call.q.dtype == torch.float16 else ""

    def attend(self, call):
        q = call.q
        k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], 1) for x in (call.k, call.v))
        scores = q @ k.mT * call.scale + call.mask.bias(q.shape[2]).to(q)
        return scores.softmax(3) @ v, scores.logsumexp(3)
