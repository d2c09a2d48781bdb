"""Which rule updates which weights."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import AdamW

from gzattn.lm.model import ByteLM
from gzattn.lm.training.settings import Settings

# As multiples of the learning rate. Few steps bear on one row, and a cell must move far.
_ROW_RATE, _CELL_RATE = 25, 15
_MOMENTUM = 0.9
_NEWTON_SCHULZ = [(3.4445, -4.7750, 2.0315)] * 5  # the quintic of Jordan et al.


def orthogonalised(x: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1."""
    if len(x) > x.shape[1]:
        return orthogonalised(x.T).T
    x = x / x.norm().clamp(min=1e-12)
    for a, b, c in _NEWTON_SCHULZ:
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def muon(weight: Tensor, state: dict[str, Tensor], lr: float, decay: float) -> None:
    """As torch.optim.Muon with "match_rms_adamw", but in fp32. That one computes in bf16, which
    takes three times as long on a CPU without such instructions."""
    if (grad := weight.grad) is None:
        return
    if not state:
        state["momentum_buffer"] = torch.zeros_like(weight)
    momentum = state["momentum_buffer"].lerp_(grad, 1 - _MOMENTUM)
    direction = orthogonalised(grad.lerp(momentum, _MOMENTUM))
    weight.mul_(1 - lr * decay).sub_(direction, alpha=lr * 0.2 * max(weight.shape) ** 0.5)


def row_adagrad(weight: Tensor, state: dict[str, Tensor], lr: float) -> None:
    """Adagrad with one sum for each row. A step takes time only for the rows that were read."""
    if (grad := weight.grad) is None:
        return
    if not state:
        state["sum"] = weight.new_full((len(weight),), 1e-16)
    grad = grad.coalesce() if grad.is_sparse else grad.to_sparse(1)
    (rows,), values = grad.indices(), grad.values()
    sums = state["sum"][rows] = state["sum"][rows] + values.square().mean(1)
    weight.index_add_(0, rows, values * (-lr * sums.rsqrt())[:, None])


class Optimizers:
    """All those of one model. They share one `state`, which a checkpoint stores."""

    def __init__(self, model: ByteLM, settings: Settings) -> None:
        rows = [model.ngrams.table] if model.ngrams else []
        cells = [own.cells for own in (model.votes, model.link_bias) if own]
        matrices = [own.weight for own in model.modules() if isinstance(own, nn.Linear)]
        matrices = matrices if settings.optimizer == "muon" else []
        taken = {*rows, *cells, *matrices}
        rest = [weight for weight in model.parameters() if weight not in taken]
        groups: list[dict[str, Any]] = [
            {"params": [weight for weight in rest if weight.ndim > 1]},
            {"params": [weight for weight in rest if weight.ndim <= 1], "weight_decay": 0.0},
            {"params": cells, "weight_decay": 0.0, "rate": _CELL_RATE},
        ]
        betas, decay = (settings.beta1, settings.beta2), settings.weight_decay
        self._adamw = AdamW(groups, betas=betas, eps=settings.eps, weight_decay=decay, fused=True)
        self.state = self._adamw.state
        self._model, self._matrices, self._rows, self._decay = model, matrices, rows, decay
        # Adagrad bounds its own steps, and a sparse gradient has no norm.
        self._clipped = [weight for weight in model.parameters() if weight not in {*rows}]
        self._limit = settings.clip or torch.inf

    @torch.no_grad()
    def step(self, lr: float) -> Tensor:
        """Updates the weights and drops their gradients. Gives the norm before clipping."""
        norm = nn.utils.clip_grad_norm_(self._clipped, self._limit)
        for group in self._adamw.param_groups:
            group["lr"] = lr * group.get("rate", 1)
        self._adamw.step()
        for weight in self._matrices:
            muon(weight, self.state[weight], lr, self._decay)
        for weight in self._rows:
            row_adagrad(weight, self.state[weight], lr * _ROW_RATE)
        self._model.zero_grad()
        return norm
