"""The model, its optimizer, and one step."""

import contextlib
import math
from collections.abc import Generator

import torch
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

from gzattn.errors import GzattnError
from gzattn.lm.data import Corpus
from gzattn.lm.model import ByteLM
from gzattn.lm.training import batches, hardware
from gzattn.lm.training.batches import Batch
from gzattn.lm.training.optimizers import Optimizers
from gzattn.lm.training.settings import Settings
from gzattn.lm.training.world import World


class Trainer:
    """Seeds torch's generator from the seed and the step, so no random state needs saving."""

    def __init__(self, settings: Settings, corpus: Corpus, world: World, precision: str) -> None:
        self.settings, self.world, self.precision = settings, world, precision
        self.windows = batches.TrainingWindows(corpus, settings.model.seq_len, settings.seed)
        if self.windows.length < world.shards:
            raise GzattnError(
                f"windows of {self.windows.length} bytes cannot be cut into {world.shards} shards: "
                "lower --context-parallel"
            )
        self.step_bytes = settings.batch_size * self.windows.length
        torch.manual_seed(settings.seed)
        self.model = ByteLM(settings.model).to(world.device).fuse()
        self.model.checkpoint_activations = settings.checkpoint_activations
        if self.model.ngrams:  # NCCL and Metal have no sparse tensors
            self.model.ngrams.sparse = world.size == 1 and world.device.type != "mps"
        self.optimizer = Optimizers(self.model, settings)
        self._parallel = self._distribute() if world.size > 1 else None

    def _distribute(self) -> DistributedDataParallel:
        """DDP regroups its gradients after its first pass, and with them the order of each sum.

        Spending that pass here makes the first step after resuming like any other.
        """
        parallel = DistributedDataParallel(self.model)
        batch = self._batch(range(1))
        with hardware.autocast(self.precision, self.world.device):
            logits = parallel(batch.ids.to(self.world.device), batch.mask, self.world.context)
        logits.sum().backward()
        self.model.zero_grad()
        return parallel

    def batches(self, steps: range) -> Generator[list[Batch], None, None]:
        """This process's micro-batches for each step. All processes together see the same ones."""
        size, micro, world = self.settings.batch_size, self.settings.micro_batch, self.world

        def make(step: int) -> list[Batch]:
            numbers = range((step - 1) * size + world.replica, step * size, world.replicas)
            return [self._batch(numbers[i : i + micro]) for i in range(0, len(numbers), micro)]

        return batches.prefetched(make, steps)

    def _batch(self, numbers: range) -> Batch:
        windows, most = self.windows, self.settings.vote_context * self.settings.uses_votes
        apart = self.settings.separate_documents
        documents = [windows.documents(n) for n in numbers] if apart else None
        context = [windows.context(n, most) for n in numbers] if most else None
        return batches.make_batch(self.model, [windows[n] for n in numbers], documents, 1, context)

    def step(self, step: int, micro_batches: list[Batch]) -> tuple[float, float]:
        """Update the weights. Gives bits per byte over all processes, and the gradient's norm."""
        device, context, parallel = self.world.device, self.world.context, self._parallel
        torch.manual_seed(batches.mix("step", self.settings.seed, step, self.world.rank))
        nats = torch.zeros((), device=device)
        for batch in micro_batches:
            waits = parallel is not None and batch is not micro_batches[-1]
            sent = batch.on(device)
            with parallel.no_sync() if parallel and waits else contextlib.nullcontext():
                with hardware.autocast(self.precision, device):
                    logits = (parallel or self.model)(sent.ids, sent.mask, context)
                targets = sent.shard(context).targets.flatten()
                loss = F.cross_entropy(logits.float().flatten(0, 1), targets, reduction="sum")
                # DistributedDataParallel averages over processes, whose shares may be unequal.
                (loss * (self.world.size / self.step_bytes)).backward()
            nats += loss.detach()
        norm = self.optimizer.step(self.settings.lr_at(step))
        return float(self.world.sum([nats.item()])) / self.step_bytes / math.log(2), norm.item()
