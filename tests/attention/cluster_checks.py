"""Holding a kernel for clusters to the definition, under its own clusters and choice."""

import torch

import gzattn
from gzattn.attention.backend import BACKENDS
from gzattn.attention.call import Call
from gzattn.attention.clusters import reference
from gzattn.attention.clusters.problem import problems
from gzattn.attention.clusters.settings import clustering_of

RULE = {"summaries": True, "open_blocks": 2, "cluster_span": 32, "open_share": 0.25}
UNION = {"method": "lz", "split_heads": False, "sinks": 1, "min_match": 1}
LOCAL = {"method": "local", "window": 1}
ALL = ["native", "sdpa", "reference"]


def clustering(options, pages=None, whole=False):
    return clustering_of(**options)._replace(pages=pages, whole=whole)


def problem_of(tensors, mask, options, cap=0.0, whole=False):
    rule = clustering(options, whole=whole)
    call = Call(*tensors[:3], mask.layout, 0.0, True, cap, clustering=rule)
    return next(problems(call.prepared()))[1]


def in_fp64(problem):
    return problem._replace(q=problem.q.double(), k=problem.k.double(), v=problem.v.double())


def members_of(problem):
    return BACKENDS["native"].clusters.members(problem).long()


def native_run(tensors, mask, options, whole=False):
    problem = problem_of(tensors, mask, options, whole=whole)
    results = gzattn.attention(*tensors[:3], mask, backend="native", return_lse=True)
    BACKENDS["native"].clusters.forward(problem, *results, None)
    return problem, results


def check_kernel(tensors, mask, options, whole=False, tolerance=1e-4):
    """Gives the reference's choice. The tolerance is for moments and sizes in 16 bits."""
    q, k = tensors[:2]
    problem, results = native_run(tensors, mask, options, whole)
    members, wide = members_of(problem), [x.float() for x in (q, k)]
    # With values that name their keys and no summaries, an output shows which keys were read.
    names = torch.eye(k.shape[2]).expand(*k.shape[:2], -1, -1)
    quiet = options | {"summaries": False}
    opened = read = torch.zeros(*q.shape[:3], k.shape[2], dtype=torch.bool)
    if options.get("open_blocks") or options.get("open_share"):
        opened, read = (native_run((*wide, names), mask, quiet, x)[1][0] > 0 for x in (True, whole))
    exact = in_fp64(problem)
    for x in exact[:3]:
        x.requires_grad_(whole)
    *wanted, choice = reference.define(exact, members, reference.Choice(opened, read))
    assert_near(results, wanted, tolerance)
    if whole:  # the loss takes in the log-sum-exp too
        inputs, seeds = (
            [x.detach().requires_grad_() for x in tensors[:3]],
            [*map(torch.randn_like, results)],
        )
        own = gzattn.attention(*inputs, mask, backend="native", return_lse=True, **options)
        truth = torch.autograd.grad(wanted, exact[:3], [x.double() for x in seeds])
        assert_near(torch.autograd.grad(own, inputs, seeds), truth, tolerance)
    defined = reference.define(exact, members)[2]
    for ours, theirs in zip(choice, defined, strict=True):
        assert (ours != theirs).any(3).float().mean() < 0.02
    return defined


def assert_near(results, wanted, tolerance=1e-4):
    for ours, truth in zip(results, wanted, strict=True):
        bound = (tolerance + 2 * torch.finfo(results[0].dtype).eps) * truth.abs().max()
        assert (ours - truth).abs().max() <= bound
