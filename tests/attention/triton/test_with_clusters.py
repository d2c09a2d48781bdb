"""Clusters are merged into the kernels' results in plain PyTorch."""

import torch
from accuracy import make_case, run


def test_results_and_gradients(device, untried):
    settings = {"heads": 2, "kv_heads": 1, "method": "local", "block_size": 16, "window": 0}
    tensors, mask = make_case(100, 16, **settings)
    tensors = [x.to(device) for x in tensors]
    options = {"summaries": True, "cluster_span": 32, "open_share": 0.25}
    ours, wanted = (run(tensors, mask, backend=x, **options) for x in ("triton", "reference"))
    torch.testing.assert_close(ours, wanted)
