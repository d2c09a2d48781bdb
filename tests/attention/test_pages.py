"""Pages that are kept from call to call."""

import copy
import itertools
import pickle

import pytest
import torch
from accuracy import make_case, run
from attention.cluster_checks import (
    ALL,
    LOCAL,
    RULE,
    clustering,
)
from samples import prose

import gzattn
from gzattn import GzattnError
from gzattn.attention import api
from gzattn.attention.clusters import rule
from gzattn.attention.clusters.pages import Pages

pytestmark = pytest.mark.usefixtures("several_chunks")


def step(tensors, state, first, stop, backend="auto", options=RULE):
    q, k, v = tensors[:3]
    mask = gzattn.build_mask(prose(stop), heads=1, block_size=8, **LOCAL)
    inputs = (q[:, :, first:stop], k[:, :, :stop], v[:, :, :stop])
    return api.run(*inputs, mask, None, backend, False, clustering(options, state))[0]


@pytest.mark.parametrize("backend", ALL)
def test_pieces_give_what_one_call_gives(backend):
    tensors, mask = make_case(150, 16, kv_heads=2, block_size=8, **LOCAL)
    whole, state = gzattn.attention(*tensors[:3], mask, backend=backend, **RULE), Pages()
    stops = [37, 38, 61, *range(62, 67), 130, 150]
    pieces = [step(tensors, state, *ends, backend) for ends in itertools.pairwise(stops)]
    torch.testing.assert_close(torch.cat(pieces, 2), whole[:, :, 37:])


def test_a_state_is_cropped_selected_and_copied(backend):
    tensors, mask = make_case(150, 16, kv_heads=2, block_size=8, **LOCAL)
    whole, state = gzattn.attention(*tensors[:3], mask, backend=backend, **RULE), Pages()
    with torch.inference_mode():
        step([torch.cat([x[:, :, :43], x.flip(2)], 2) for x in tensors], state, 0, 140, backend)
    state.crop(43)
    state = state.select(rows := torch.tensor([1, 1, 0]))
    assert state.length == 43 and state.nbytes
    for own in (copy.deepcopy(state), pickle.loads(pickle.dumps(state)), state):
        out = step([x[rows] for x in tensors], own, 43, 150, backend)
        torch.testing.assert_close(out, whole[rows, :, 43:])
    with pytest.raises(GzattnError, match="another batch"):
        step(tensors, state, 149, 150, backend)


def test_a_span_is_clustered_once(monkeypatch):
    tensors, _ = make_case(100, 16, block_size=8, **LOCAL)
    spans, cut, state = [], rule.median_cut, Pages()
    monkeypatch.setattr(rule, "median_cut", lambda x, n: spans.append(x.shape[2]) or cut(x, n))
    for first in range(0, 100, 5):
        step(tensors, state, first, first + 5, "sdpa")
    assert spans == [1, 1, 1]


def test_gradients_outlive_changes_to_the_state():
    tensors, mask = make_case(100, 16, block_size=8, **LOCAL)
    inputs, state = [x.requires_grad_() for x in tensors[:3]], Pages()
    out = torch.cat([step(inputs, state, 0, 50), step(inputs, state, 50, 100)], 2)
    state.crop(10)
    step([x.detach().flip(2) for x in inputs], state, 10, 100)
    found = torch.autograd.grad(out, inputs, tensors[3])
    torch.testing.assert_close(found, run(tensors, mask, **RULE)[1:])
