"""Reading a passage on each side, and comparing the predictions."""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from gzattn.check.interface import Fed, Side
from gzattn.check.passages import Passage
from gzattn.errors import GzattnError

LOGITS_AT_ONCE = 2**24

# The values of each measure, one for each passage or question.
Samples = defaultdict[str, list[float]]


class Reading(NamedTuple):
    """The states that predict the text's own tokens, and then each answer's."""

    states: Tensor  # [predictions, dim]
    targets: Tensor  # [predictions]
    last_work: Tensor | None  # [positions after the prefix]


def read(side: Side, passage: Passage, prefix: Fed) -> Reading:
    """Goes on from the prefix to each ending, and leaves the prefix's cache as it is."""
    done, targets, work = len(passage.prefix), [passage.body[n + 1] for n in passage.early], None
    states = [prefix.states.cpu()]
    for wording, ending in passage.endings.items():
        ids = passage.body + ending.ids
        places = [len(passage.body) + n - 1 for asked in ending.questions for n in asked.answer]
        if wording == "other":
            places = passage.own[len(passage.early) :] + places
        with side.branch(prefix.cache) as cache:
            fed = side.count(ids[done:], cache, [place - done for place in places])
        states.append(fed.states.cpu())
        targets += [ids[place + 1] for place in places]
        work = fed.work if wording == "other" else work
        del fed, cache  # or two copies of the cache would be held
    return Reading(torch.cat(states), torch.tensor(targets), work)


def work_share(work: Tensor, length: int) -> float:
    """Of what dense attention reads, for the last `len(work)` of `length` queries."""
    return work.double().sum().item() / sum(range(length - len(work) + 1, length + 1))


def compare(
    stock: Side, passage: Passage, theirs: Reading, ours: Reading, reported: str, samples: Samples
) -> None:
    """Adds the passage's measures to `samples`. `reported` is a half of the facts."""
    sizes = [len(asked.answer) for end in passage.endings.values() for asked in end.questions]
    text, *answers = _predictions(stock, theirs, ours).split([len(passage.own), *sizes], 1)
    kl, stock_loss, loss, agreement, _, _ = text.mean(1).tolist()
    values = [("kl", kl), ("top_agreement", agreement), ("perplexity_ratio", loss - stock_loss)]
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
