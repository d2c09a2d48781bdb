import itertools
import math

import pytest
import torch
import torch.nn.functional as F
from samples import prose

import gzattn
from gzattn.lab.studies.paper.measure import context_scores, count_edges, within_budget
from gzattn.lab.studies.paper.plan import resolve_scale
from gzattn.lm.data import open_corpus
from gzattn.lm.model import START, ByteLM, ModelConfig
from gzattn.lm.training.world import join
from gzattn.masks.deflate import gzip_compressor

SCALE = resolve_scale("smoke", {})


def one_window(folder, length):
    (folder / "text.txt").write_bytes(prose(length))
    return open_corpus([folder / "text.txt"]), START + prose(length)


@pytest.mark.parametrize("method", ["dense", "gzip", "bigbird"])
@pytest.mark.parametrize("budget", [128, 256, 1024, 2048])
def test_a_budget_removes_early_keys_but_not_the_diagonal(method, budget):
    mask = gzattn.build_mask(prose(2048), method, heads=4)
    whole, cut = mask.to_blocks(), within_budget(mask, budget).to_blocks()
    for i, j in itertools.product(range(16), repeat=2):
        kept = i == j or 128 * j >= 2048 - budget
        assert cut[..., i, j].equal(whole[..., i, j] & kept)


def test_a_budget_scores_as_if_the_text_began_there(tmp_path):
    corpus, text = one_window(tmp_path, 256)
    config = ModelConfig(method="dense", block_size=32, dim=32, layers=2, ffn=32, seq_len=256)
    model = ByteLM(config).eval()
    scores, density = context_scores(model, corpus, SCALE, "fp32", join("cpu"))
    assert (list(scores), density) == (["32", "64", "128", "256"], 1)
    for budget in (64, 128, 256):  # rotary positions are relative, so cutting shifts nothing
        ids = torch.tensor(list(text[-budget - 1 :]))
        nats = F.cross_entropy(model(ids[None, :-1])[0, -64:], ids[-64:])
        assert scores[str(budget)] == pytest.approx(nats.item() / math.log(2), abs=1e-4)
    assert abs(scores["64"] - scores["256"]) > 1e-3


def test_edges_follow_the_papers_definition(tmp_path):
    corpus, text = one_window(tmp_path, 512)
    sizes = [gzip_compressor().size(text[start : start + 32]) for start in range(0, 512, 32)]
    literal = [n for n, size in enumerate(sizes) if size > sum(sizes) / 16]
    record = count_edges(corpus, SCALE, None)
    assert (record.blocks, record.literal_blocks) == (16, [len(literal)])
    assert record.edges["gzip"] == [sum(i - j > 1 for i in literal for j in literal)] != [0]
    assert record.edges["gzip-topk"] == [sum(min(2, i - 1) for i in range(1, 16))]
