"""A transformers model as `gzattn check` sees it."""

import contextlib
import copy
import difflib
import inspect
import time
from collections.abc import Iterable, Sequence
from typing import Any, get_args

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerBase
from transformers.cache_utils import Cache

from gzattn.attention.work import counting
from gzattn.auto import AUTO
from gzattn.check import run
from gzattn.check.interface import Fed, spelled
from gzattn.check.plan import Plan
from gzattn.check.report import Report
from gzattn.check.run import Progress
from gzattn.errors import GzattnError
from gzattn.hf.switch import disable, enable, settings_of
from gzattn.masks import MaskConfig
from gzattn.masks.limits import MAX_LENGTH


def check(
    model: torch.nn.Module,
    tokenizer: PreTrainedTokenizerBase,
    texts: str | Iterable[str],
    *,
    tokens: int | None = None,
    passages: int | None = None,
    only: str | None = None,
    max_kl: float | None = None,
    sweep: bool = False,
    facts: str = Plan.facts,
    plain: bool = False,
    steps: int = Plan.steps,
    past_limit: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Report:
    """Compare stock and switched attention on passages of `texts`. The model is left as it is.

    `settings` are those of `enable`, and the method is "auto" by default. Without any, an enabled
    model is checked with its own. `max_kl` searches for the cheapest setting that keeps the KL
    divergence within it, and `sweep` tries a range of settings beside the given one. `progress`
    gets a task's name, the parts of it that are done, and their number. The other arguments are
    the flags of `gzattn check`, and the result's attributes are the keys of its JSON.
    """
    plan = Plan(**Plan.among(locals()))
    texts = list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    _check_arguments(model, tokenizer, texts, settings)
    given = {"method": AUTO} | (settings or settings_of(model) or {})
    return run.check(Subject(model, tokenizer), texts, plan, given, settings, progress)


def keywords() -> dict[str, type]:
    """The settings that `enable` takes, each with the type that a flag gives it."""
    named = list(inspect.signature(enable).parameters.values())[2:]  # after model and tokenizer
    kinds = {x.name: x.annotation for x in named if x.kind is not x.VAR_KEYWORD}
    kinds = {name: next(iter(get_args(kind)), kind) for name, kind in kinds.items()}
    others = {name: spec.kind for name, spec in MaskConfig.specs().items() if name != "mask_seed"}
    return others | kinds


def position_limit(config: Any) -> int:
    return getattr(config.get_text_config(), "max_position_embeddings", None) or MAX_LENGTH


def _check_arguments(
    model: Any, tokenizer: Any, texts: list[Any], settings: dict[str, Any]
) -> None:
    for text in texts:
        if not isinstance(text, str):
            raise GzattnError(
                f"texts must be a string or several, not {type(text).__name__}: read files first"
            )
    if not callable(head := getattr(model, "get_output_embeddings", None)) or head() is None:
        raise GzattnError(
            f"model must be a causal language model with its head, not {type(model).__name__}: "
            "load one with AutoModelForCausalLM.from_pretrained"
        )
    if not isinstance(tokenizer, PreTrainedTokenizerBase):
        raise GzattnError(
            f"tokenizer must be a transformers tokenizer, not {type(tokenizer).__name__}: "
            "load the model's own with AutoTokenizer.from_pretrained"
        )
    known = [*keywords(), *Plan.specs()]
    for name in settings.keys() - known:
        close = difflib.get_close_matches(name, known, n=1)
        remedy = f"did you mean {close[0]}?" if close else "see gzattn.hf.enable"
        raise GzattnError(f"unknown setting {name!r}: {remedy}")


class Subject:
    most_predictions = 1024  # the logits of a whole passage take half as long as reading it

    def __init__(self, model: Any, tokenizer: Any) -> None:
        self._model, self.tokenizer, self.limit = model, tokenizer, position_limit(model.config)
        tokens = model.get_input_embeddings()
        self.vocabulary = len(tokens.weight)
        # A table of learned positions ends. That of OPT has two rows more than the limit.
        tables = [x for x in model.modules() if isinstance(x, torch.nn.Embedding)]
        self.rotary = all(x is tokens or not 0 <= len(x.weight) - self.limit <= 2 for x in tables)
        self.setup = {
            "model": model.config.name_or_path,
            "stock_attention": Side(model, tokenizer, None).attention,
            "dtype": str(model.dtype).removeprefix("torch."),
            "device": str(tokens.weight.device),
            "threads": torch.get_num_threads(),
        }

    def side(self, settings: dict[str, Any] | None, length: int) -> "Side":
        return Side(self._model, self.tokenizer, settings)

    def enable_line(self, settings: dict[str, Any]) -> str:
        return f"gzattn.hf.enable({', '.join(['model', 'tokenizer', *spelled(settings)])})"


class Side:
    """A twin of the model that shares its tensors. The model itself is never changed or run, and
    two sides can take turns at every decoding step."""

    def __init__(self, model: Any, tokenizer: Any, settings: dict[str, Any] | None) -> None:
        """`settings` are those of `enable`, or None for stock attention."""
        self._original, self._tokenizer, self._given = model, tokenizer, settings
        self._renew()
        self.settings = settings_of(self._model) or {}
        self.attention = self._model.config._attn_implementation
        self.device = self._model.get_input_embeddings().weight.device
        known = inspect.signature(self._model.forward).parameters
        self._cache_name = "cache" if "cache" in known else "past_key_values"

    def _renew(self) -> None:
        """A model may keep state between calls, as dynamic RoPE does with the longest length."""
        model, given = self._original, self._given
        held = [value for module in model.modules() for value in vars(module).values()]
        tensors = [*model.parameters(), *model.buffers(), *filter(torch.is_tensor, held)]
        self._model = copy.deepcopy(model, {id(tensor): tensor for tensor in tensors}).eval()
        disable(self._model)
        self._layers = [] if given is None else enable(self._model, self._tokenizer, **given)
        self._head = self._model.get_output_embeddings()

    def feed(self, ids: Sequence[int], cache: Any = None, places: Sequence[int] = ()) -> Fed:
        """As `generate` makes the call: only the last token gets logits."""
        if cache is None:
            self._renew()
        states = []

        def keep(head: torch.nn.Module, args: tuple[Tensor]) -> Tensor:
            states.append(args[0][0])
            return args[0][:, -1:]

        tokens = torch.tensor([ids], device=self.device)
        options = {self._cache_name: cache, "use_cache": True, "return_dict": True}
        wait = torch.get_device_module(self.device).synchronize
        with self._head.register_forward_pre_hook(keep):
            wait()
            start = time.perf_counter()
            output = self._model(tokens, **options)
            wait()
            seconds = time.perf_counter() - start
        cache = next(x for x in output.values() if isinstance(x, Cache))
        return Fed(states[0][list(places)], cache, seconds)

    def count(self, ids: Sequence[int], cache: Any = None, places: Sequence[int] = ()) -> Fed:
        with counting() as records:
            fed = self.feed(ids, cache, places)
        if not records or sum(x.shape[2] for x in records) != len(self._layers) * len(ids):
            return fed
        by_query = torch.cat([record.mean((0, 1)).cpu() for record in records])
        return fed._replace(work=by_query.view(-1, len(ids)).mean(0))

    def branch(self, cache: Cache) -> contextlib.nullcontext[Cache]:
        return contextlib.nullcontext(copy.deepcopy(cache))

    def log_probabilities(self, states: Tensor) -> Tensor:
        """The states take the place of one token's in a whole call, so that a cap
        or a scale which the model puts on its logits applies."""
        with self._head.register_forward_pre_hook(lambda _, args: states[None].to(args[0].device)):
            token = torch.zeros(1, 1, dtype=torch.long, device=self.device)
            logits = self._model(token, use_cache=False, return_dict=True).logits
        return logits[0].log_softmax(1, dtype=torch.float32)
