"""A mask's matches and votes, with and without a context."""

import copy
import pickle

import pytest
import torch
from samples import prose
from torch.utils import _pytree as pytree

from gzattn import GzattnError, build_mask

TEXT = prose(600)
IDS = torch.tensor(list(TEXT))


def lz(data, **settings):
    return build_mask(data, "lz", 4, block_size=16, min_match=2, fade=50, **settings)


def table(mask):
    """[4, batch, length, links]"""
    return torch.stack([x.double() for x in mask.to_votes()])


def test_a_known_text():
    mask = build_mask(b"zabcXabcYzabc", "lz", links=3)
    assert mask.to_links()[0, -1].tolist() == [4, 8, -1]
    assert mask.to_matches()[0, -1].tolist() == [4, 3, 0]
    items, matches, distances, _ = (x[0, -1].tolist() for x in mask.to_votes())
    assert (items, matches, distances) == ([*b"XY", -1], [4, 3, 0], [8, 4, 0])


def test_votes_have_the_prior_of_a_link_head_whatever_the_heads_do():
    mask = lz(TEXT)
    torch.testing.assert_close(mask.to_votes().priors, mask.layout.priors[..., 1:])
    for settings in ({"split_heads": False}, {"link_heads": 0}, {"context": b""}):
        assert torch.equal(table(lz(TEXT, **settings)), table(mask))


@pytest.mark.parametrize("settings", [{}, {"reach": 100}, {"links": 20}])
@pytest.mark.parametrize("shift", [0, 150_000])
def test_a_context_gives_the_votes_of_the_whole_text_and_leaves_attention(settings, shift):
    ids, starts = IDS + shift, (0, 150, 400)
    rows = torch.stack([ids[start : start + 200] for start in starts])
    mask = lz(rows, context=[ids[:start] for start in starts], **settings)
    whole, alone = table(lz(ids[None], **settings))[:, 0], lz(rows, **settings)
    assert torch.equal(table(mask), torch.stack([whole[:, n : n + 200] for n in starts], 1))
    assert not torch.equal(table(mask), table(alone))
    assert torch.equal(mask.to_bias(), alone.to_bias())
    assert torch.equal(mask.to_matches(), alone.to_matches())


def test_a_row_of_small_ids_may_follow_large_ones():
    mask = lz(torch.tensor([[1, 2]]), context=torch.tensor([[1, 2, 70_000]]))
    assert mask.to_votes().items[0, -1, 0] == 70_000


@pytest.mark.parametrize("before", [None, TEXT[:300]])
def test_documents_and_padding_keep_their_votes_apart(before):
    ids, context = [0] * 100 + [1] * 200, before and [before, before]
    mask = lz([TEXT[300:], b""], documents=[ids, ids], lengths=[280, 0], context=context)
    parts = [table(lz(TEXT[300:400], context=before)), table(lz(TEXT[400:580]))]
    assert torch.equal(table(mask)[:, :1, :280], torch.cat(parts, 2))
    assert (mask.to_votes().items.flatten(0, 1)[280:] == -1).all()
    assert not mask.to_matches().flatten(0, 1)[280:].any()


@pytest.mark.parametrize("context", [None, TEXT[:300]])
def test_votes_travel_with_the_mask(context):
    mask = lz(TEXT[300:], context=context)
    cloned = pytree.tree_map(torch.clone, mask)
    for other in (pickle.loads(pickle.dumps(mask)), copy.deepcopy(mask), cloned):
        assert torch.equal(table(other), table(mask))
    moved = mask.to("meta")
    assert all(x.is_meta for x in (*moved.to_votes(), moved.to_matches(), moved.link_heads))


def test_a_mask_without_links_has_no_votes():
    mask = build_mask(TEXT, "local")
    assert mask.to_matches().shape == (1, 600, 0)
    with pytest.raises(GzattnError, match='method="lz"'):
        mask.to_votes()
    with pytest.raises(GzattnError, match='method="lz"'):
        build_mask(TEXT, "local", context=TEXT)


@pytest.mark.parametrize("context", ["text", [b"a", b"b"], [], torch.ones(1, 3), [[1, 2]]])
def test_a_bad_context_is_refused(context):
    with pytest.raises(GzattnError, match="context must"):
        lz(TEXT, context=context)
