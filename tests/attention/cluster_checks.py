"""Holding a kernel for clusters to the definition, under its own clusters and choice."""

import torch

import gzattn
from gzattn.attention.backend import BACKENDS
from gzattn.attention.call import Call
from gzattn.attention.clusters import reference
from gzattn.attention.clusters.problem import problems
from gzattn.attention.skipped import check_options


def skipping(options, state=None):
    settings = {"summaries": False, "open_blocks": 0, "backend": "auto"} | options
    return check_options(**settings)._replace(state=state)


def problem_of(tensors, mask, options, cap=0.0):
    call = Call(*tensors[:3], mask.layout, 0.0, True, cap, skipping=skipping(options))
    return next(problems(call.prepared()))[1]


def kernel_run(tensors, mask, options, backend="native"):
    """The kernel's problem with its tables, its results and its choice."""
    problem = problem_of(tensors, mask, options)
    out, lse = gzattn.attention(*tensors[:3], mask, backend=backend, return_lse=True)
    tally = lse.new_zeros((*lse.shape, mask.layout.blocks), dtype=torch.int32)
    BACKENDS[backend].clusters.forward(problem, out, lse, tally)
    return problem, out, lse, tally.bool()


def in_fp64(problem):
    return problem._replace(q=problem.q.double(), k=problem.k.double(), v=problem.v.double())


def check_accuracy(results, problem, choice):
    exact, plain = (reference.define(p, choice) for p in (in_fp64(problem), problem))
    for ours, theirs, truth in zip(results, plain, exact, strict=False):
        assert (ours - truth).norm() <= 2 * (theirs - truth).norm()
        rounding = truth.abs().max() * torch.finfo(ours.dtype).eps / 2
        assert (ours - truth).abs().max() <= 2 * ((theirs - truth).abs().max() + rounding)


def check_kernel(tensors, mask, options, backend="native"):
    problem, *results, choice = kernel_run(tensors, mask, options, backend)
    check_accuracy(results, problem, choice)
    assert (choice != reference.define(in_fp64(problem))[2]).any(3).float().mean() < 0.005
    return choice
