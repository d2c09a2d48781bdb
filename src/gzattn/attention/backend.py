"""What a back end says of itself, and how `auto` chooses one."""

from typing import Any

import torch
from torch import Tensor

from gzattn._compile import autograd_in_operator, recorder, refuse, warn, without_autocast
from gzattn.attention.call import Backward, Call

BACKENDS: dict[str, "Backend"] = {}
GRID_LIMIT = 2**16 - 1  # of the last two axes of a CUDA grid, where kernels put heads and sequences


class Backend:
    """A subclass with a `name` registers itself. It overrides `attend`, or else both passes.

    These three get a prepared call, whose `mask.on(q.device)` gives the mask on the inputs' device.
    The passes run inside gzattn::attention, which pads the values or the keys to one width, and
    merges the clusters into the result.
    """

    name: str
    has_lse = True
    has_cap = False
    has_link_bias = False  # whether it follows `call.own_priors`
    has_window = False  # and `call.mask.window_tokens`
    checks_lists = False  # whether it refuses a damaged mask itself, as checks.check_lists would
    clusters: Any = None  # its own passes over clusters, as clusters.problem describes them

    def __init_subclass__(cls, name: str = "") -> None:
        if name:
            cls.name, BACKENDS[name] = name, cls()

    def priority(self, call: Call) -> float:
        """`auto` tries the highest first, and none at 0. `sdpa`, which takes any call, has 1."""
        return 0

    def obstacle(self, call: Call) -> str:
        """Why it cannot take this call, or nothing."""
        return ""

    def is_eager(self, call: Call) -> bool:
        """Whether `attend` runs outside the operator. `call.clustering` is then its own job."""
        return False

    def attend(self, call: Call) -> tuple[Tensor, Tensor | None]:
        """By differentiable operations: the output, and the log-sum-exp if `call.lse`."""
        raise NotImplementedError(f"the {self.name} back end needs `attend`, or both passes")

    def forward(self, call: Call, out: Tensor, stats: Tensor, lse: Tensor | None) -> None:
        """Fills `out`, and `lse` unless it is None: with 0 and -inf in the padding.

        `stats`, float32 [batch, heads, queries, 2], keeps whatever the backward pass needs.
        """
        with without_autocast(out.device.type):
            results = self.attend_padded(call)
        for target, result in zip((out, lse), results, strict=True):
            if target is not None:
                target.copy_(result)
        stats.zero_()

    def backward(self, call: Call, given: Backward, grad_q: Tensor) -> tuple[Tensor, Tensor]:
        """Fills `grad_q`, and gives those of k and v, in any floating type and any larger width."""
        grads = [grad for grad in (given.grad, given.grad_lse) if grad is not None]
        with autograd_in_operator(grad_q.device.type):
            q, k, v = (x.detach().requires_grad_() for x in call[:3])
            results = self.attend_padded(call._replace(q=q, k=k, v=v))[: len(grads)]
            of_q, of_k, of_v = torch.autograd.grad(results, (q, k, v), grads)
        grad_q.copy_(of_q)
        return of_k, of_v

    def attend_padded(self, call: Call) -> tuple[Tensor, Tensor]:
        """As `attend`, for padding that may hold anything: a zero weight does not cancel a NaN."""
        mask, padding = call.mask, None
        if mask.lengths.min() < mask.length:
            padding = torch.arange(mask.length, device="cpu") >= mask.lengths[:, None]
            padding = padding[:, None, :, None].to(call.q.device)
            q, k, v = (x.masked_fill(padding[:, :, -x.shape[2] :], 0) for x in call[:3])
            call, padding = call._replace(q=q, k=k, v=v), padding[:, :, -q.shape[2] :]
        out, lse = self.attend(call)
        assert lse is not None or not call.lse, "a back end without one must set has_lse = False"
        lse = out.new_empty(out.shape[:3]) if lse is None else lse
        if padding is None:
            return out, lse
        return out.masked_fill(padding, 0), lse.masked_fill(padding[..., 0], -torch.inf)

    def refusal(self, call: Call) -> str:
        """An obstacle that follows from what it says of itself, or else its own."""
        if self.is_eager(call) and (by := recorder()):
            return f"{by} cannot record the {self.name} back end"
        if call.lse and not self.has_lse:
            needed = ", which summaries and clusters need" if call.clustering else ""
            return f"the {self.name} back end gives no log-sum-exp{needed}"
        if call.own_priors is not None and not self.has_link_bias:
            return f"the {self.name} back end takes no link_bias"
        if call.mask.window_tokens and not self.has_window:
            return f"the {self.name} back end takes no mask with window_tokens"
        return self.obstacle(call)

    def choose(self, call: Call) -> "Backend":
        """The back end that serves a call which names this one."""
        if reason := self.refusal(call):
            refuse(f'{reason}: pass backend="sdpa"')
        return self


class Auto(Backend, name="auto"):
    def choose(self, call: Call) -> Backend:
        """Only `auto` may step down, and it says so."""
        ranked = sorted([(backend.priority(call), name) for name, backend in BACKENDS.items()])
        refusals = []
        for _, name in reversed(ranked):
            if not (reason := BACKENDS[name].refusal(call)):
                break
            refusals.append(f"{reason}, so attention steps down from the {name} back end")
        for message in refusals:
            warn(f"{message}, and uses {name}")
        return BACKENDS[name]


def find(name: str) -> Backend:
    if not isinstance(name, str) or name not in BACKENDS:
        refuse(f"unknown backend {name!r}: choose from {', '.join(BACKENDS)}")
    return BACKENDS[name]
