"""Reading a passage on each side, and comparing the predictions."""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from gzattn.check.interface import Fed, Side
from gzattn.check.passages import Passage
from gzattn.errors import GzattnError, warn

LOGITS_AT_ONCE = 2**24
LAST_QUERIES = 512

# The values of each measure, one for each passage, question or prediction.
Samples = defaultdict[str, list[float]]


class Reading(NamedTuple):
    """The states that predict the text's own tokens, and then each answer's."""

    states: Tensor  # [predictions, dim]
    targets: Tensor  # [predictions]
    work: Tensor | None  # [positions] of the body and the ending in other words


def read(side: Side, passage: Passage, body: Fed) -> Reading:
    """Goes on from the body to each ending, and leaves the body's cache as it is."""
    states, targets, work = [body.states.cpu()], [passage.body[n + 1] for n in passage.own], None
    for wording, (ids, questions) in passage.endings.items():
        answers = [n for question in questions for n in question.answer]
        with side.branch(body.cache) as cache:
            fed = side.count(ids, cache, [n - 1 for n in answers])
        states.append(fed.states.cpu())
        targets += [ids[n] for n in answers]
        if wording == "other" and body.work is not None and fed.work is not None:
            work = torch.cat([body.work, fed.work])
        del fed, cache  # or two copies of the cache would be held
    return Reading(torch.cat(states), torch.tensor(targets), work)


def add_work(work: Tensor | None, samples: Samples) -> None:
    """As shares of what dense attention reads."""
    if work is None:
        return warn("this model's attention does not count its work, so that figure is left out")
    dense, last = torch.arange(1.0, len(work) + 1), min(LAST_QUERIES, len(work) // 4)
    samples["work"].append((work.sum() / dense.sum()).item())
    samples["work_last"].append((work[-last:].sum() / dense[-last:].sum()).item())


def compare(
    stock: Side, passage: Passage, theirs: Reading, ours: Reading, reported: str, samples: Samples
) -> None:
    """Adds the passage's measures to `samples`. `reported` is a half of the facts."""
    sizes = [len(asked.answer) for end in passage.endings.values() for asked in end.questions]
    text, *answers = _predictions(stock, theirs, ours).split([len(passage.own), *sizes], 1)
    kl, stock_loss, loss = text[:3].mean(1).tolist()
    samples["top_agreement"] += text[3].tolist()
    values = [("kl", kl), ("perplexity_ratio", loss - stock_loss)]
    values += [("perplexity", loss), ("stock_perplexity", stock_loss)]
    for wording, ending in passage.endings.items():
        name = "recall" if wording == "other" else "verbatim_recall"
        for question in ending.questions:
            answer = answers.pop(0)
            kl, (stock_right, right) = answer[0].sum().item(), answer[4:].amin(1).tolist()
            if question.half == "tuning":
                values.append((f"tuning_{name}_kl", kl))
            if question.half == reported:
                values += [(f"{name}_kl", kl), (name, right), (f"stock_{name}", stock_right)]
                values.append((f"{name}_change", right - stock_right))
    for name, value in values:
        samples[name].append(value)


def _predictions(stock: Side, theirs: Reading, ours: Reading) -> Tensor:
    """[6, predictions]: the KL divergence from stock, stock's loss and ours, whether the top tokens
    agree, and whether stock's and ours are the target."""
    vocabulary = stock.log_probabilities(theirs.states[:1]).shape[1]
    size, parts = max(LOGITS_AT_ONCE // vocabulary, 1), []
    for first in range(0, len(theirs.targets), size):
        p, q = (stock.log_probabilities(x.states[first : first + size]) for x in (theirs, ours))
        targets = theirs.targets[first : first + size].to(p.device)
        losses = [-x.gather(1, targets[:, None])[:, 0] for x in (p, q)]
        tops = p.argmax(1), q.argmax(1)
        # A token that the model rules out has a logit of -inf on both sides.
        kl = q.neg_().add_(p).nan_to_num_(0.0).mul_(p.exp_()).sum(1).clamp(min=0)
        rows = [kl, *losses, tops[0] == tops[1], *(top == targets for top in tops)]
        parts.append(torch.stack(rows).cpu().double())
    predictions = torch.cat(parts, 1)
    for name, losses_of_side in zip(("stock", "switched"), predictions[1:3], strict=True):
        if losses_of_side.isnan().any():
            raise GzattnError(f"the model's logits are NaN with {name} attention: try --dtype fp32")
    return predictions
