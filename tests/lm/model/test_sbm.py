import pytest
import torch
import torch.nn.functional as F

from gzattn.lm.model import ModelConfig
from gzattn.lm.model.noise import draws
from gzattn.lm.model.sbm import ROWS, SampledAttention, SBMAttention, chunk_noise, sample_edges

LENGTH = ROWS + 22


def inputs():
    return [torch.randn(2, 2, LENGTH, 8, dtype=torch.float64).requires_grad_() for _ in range(3)]


def make_module(layer=0, **settings):
    torch.manual_seed(1)
    return SBMAttention(ModelConfig(dim=16, heads=2, method="sbm", **settings), layer).double()


def test_output_and_straight_through_gradient_follow_the_papers_formulas():
    module, (q, k, v) = make_module(), inputs()
    upstream = 5 * torch.randn_like(v)  # large enough for hardtanh to clip
    leaves = [q, k, v, *module.parameters()]
    out = module(q, k, v, seeded=True)
    found = torch.autograd.grad(out, leaves, upstream)

    clusters = module.clusters
    block_matrix = (clusters @ clusters.mT).reshape(2, 64).softmax(-1).reshape(2, 8, 8)
    q_hat, k_hat = (torch.sigmoid(module.project(x) @ clusters.mT) for x in (q, k))
    probabilities = q_hat @ block_matrix @ k_hat.mT
    first, second = (chunk_noise(module.eval_key, start, q[:1]) for start in (0, ROWS))
    noise = torch.cat([F.pad(first, (0, ROWS)), second], 2)[..., :LENGTH, :LENGTH]
    uniform = noise.double() / 2**16 + 0.5
    graph = (uniform < (probabilities + 0.01).clamp(0, 1)).double().requires_grad_()
    future = torch.ones(LENGTH, LENGTH).triu(1).bool()
    weights = (q @ k.mT / 8**0.5).masked_fill(future, -torch.inf).softmax(-1)
    expected = F.normalize(weights * graph, p=1, dim=-1) @ v
    (through,) = torch.autograd.grad(expected, graph, upstream, retain_graph=True)
    assert (graph * through).abs().max() > 1
    estimate = F.hardtanh(graph * through).detach()
    wanted = torch.autograd.grad([expected, probabilities], leaves, [upstream, estimate])

    torch.testing.assert_close(out, expected)
    torch.testing.assert_close(found, wanted)
    assert all(grad.abs().max() > 0 for grad in found)


@pytest.mark.parametrize(("probability", "rate"), [(0, 0.01), (0.3, 0.31), (1, 1)])
def test_edges_are_bernoulli_with_exploration(probability, rate):
    noise = draws([0], (500, 500), torch.device("cpu"))
    edges = sample_edges(torch.full((500, 1), float(probability)), torch.ones(500, 1), noise)
    assert edges.mean().item() == pytest.approx(rate, abs=4 * (rate * (1 - rate)) ** 0.5 / 500)


def test_empty_rows_give_zeros_and_finite_gradients():
    q, k, v = (x.detach().float().requires_grad_() for x in inputs())
    never = torch.zeros(2, 2, LENGTH, 8, requires_grad=True)
    out = SampledAttention.apply(100 * q, k, v, never, never, (0,), False)
    empty = (out == 0).all(-1)
    assert empty.any() and not empty.all() and out.isfinite().all()
    assert all(g.isfinite().all() for g in torch.autograd.grad(out.sum(), [q, k, v, never]))


def test_evaluation_is_seeded_and_training_follows_the_global_generator():
    module, qkv = make_module(), [x[:1].expand(2, -1, -1, -1) for x in inputs()]
    state = torch.get_rng_state()
    fixed = module(*qkv, seeded=True)
    assert torch.equal(torch.get_rng_state(), state)
    sampled = module(*qkv, seeded=False)
    assert not torch.allclose(sampled[0], sampled[1])
    assert not torch.allclose(module(*qkv, seeded=False), sampled)
    assert torch.equal(module(*qkv, seeded=True), fixed)
    torch.set_rng_state(state)
    assert torch.equal(module(*qkv, seeded=False), sampled)
    for other in (make_module(layer=1), make_module(mask_seed=1)):
        assert not torch.allclose(other(*qkv, seeded=True), fixed)
