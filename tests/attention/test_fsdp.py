import pytest
import torch
from lm.training.test_distributed import torchrun


@pytest.mark.skipif(not torch.distributed.is_available(), reason="no torch.distributed")
@pytest.mark.slow
def test_two_processes_under_fsdp2_train_as_one_does():
    assert torchrun(2, "-m", "attention.fsdp_worker").stdout.count("the same") == 2
