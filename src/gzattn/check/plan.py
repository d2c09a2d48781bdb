"""What to measure, and how much of it."""

from dataclasses import dataclass

from gzattn.errors import GzattnError
from gzattn.masks.limits import MAX_LENGTH
from gzattn.schema import Options, setting

HALVES = ("reporting", "tuning")
USUAL_TOKENS = 8192
_MOST_USUAL_PASSAGES = 6  # which use every fact once


def usual_passages(tokens: int) -> int:
    return min(max(round(USUAL_TOKENS / tokens), 1), _MOST_USUAL_PASSAGES)


@dataclass(frozen=True)
class Plan(Options):
    tokens: int | None = setting(
        None,
        f"The length of a passage. By default {USUAL_TOKENS:,}, or the model's limit if lower.",
        ge=16,
        le=MAX_LENGTH,
    )
    passages: int | None = setting(
        None, f"How many. By default about {USUAL_TOKENS:,} tokens in all.", ge=1, le=1000
    )
    max_kl: float | None = setting(
        None, "Find the cheapest setting within this KL, on text and at the answers.", gt=0, le=1000
    )
    sweep: bool = setting(False, "Also try settings that read more and less.")
    only: str | None = setting(None, "Measure nothing but this.", ("quality", "speed"))
    facts: str = setting("reporting", "The half of the facts that is reported.", HALVES)
    plain: bool = setting(False, "Do not ask through the model's chat template.")
    steps: int = setting(32, "Decoding steps to time after each passage.", ge=1, le=MAX_LENGTH)
    past_limit: bool = setting(False, "Allow more tokens than the model was trained on.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.only == "speed" and (self.max_kl or self.sweep):
            raise GzattnError("a search or a plot needs quality: leave out --only speed")

    @property
    def halves(self) -> tuple[str, ...]:
        """Those whose facts are planted. A search sees only the tuning half."""
        return HALVES if self.max_kl and self.facts != "tuning" else (self.facts,)

    def length(self, limit: int) -> int:
        """The tokens of a passage, for a model that was trained on `limit` positions."""
        if self.tokens is None:
            return min(limit, USUAL_TOKENS)
        if self.tokens > limit and not self.past_limit:
            raise GzattnError(
                f"the model reads at most {limit:,} tokens, not {self.tokens:,}: lower --tokens, "
                "or pass --past-limit to time a model with rotary positions beyond that"
            )
        return self.tokens
