"""Going back to a shared prefix in a model with recurrent layers, whose state cannot be cropped."""

import ctypes
from collections.abc import Sequence
from typing import Any

import llama_cpp

_DISTANCES = (4096, 512, 64)  # from a prompt's end: a document ends at some unknown place there
_RECURRENT = llama_cpp.LLAMA_STATE_SEQ_FLAGS_PARTIAL_ONLY


class RewindingLlama(llama_cpp.Llama):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._checkpoints: list[tuple[int, Any]] = []  # a length, and the recurrent state there

    def generate(self, tokens: Sequence[int], *arguments: Any, **options: Any) -> Any:
        kinds = llama_cpp.llama_model_is_hybrid, llama_cpp.llama_model_is_recurrent
        if any(is_kind(self.model) for is_kind in kinds):
            self._rewind(self.longest_token_prefix(list(self.eval_tokens), tokens[:-1]))
            for length in (len(tokens) - distance for distance in _DISTANCES):
                if length > self.n_tokens:
                    self.eval(tokens[self.n_tokens : length])
                    self._add_checkpoint()
        return super().generate(tokens, *arguments, **options)

    def _rewind(self, shared: int) -> None:
        """To `shared` tokens or fewer. The next `eval` crops the layers with attention."""
        if shared == self.n_tokens:
            return
        self._checkpoints = [own for own in self._checkpoints if own[0] <= shared]
        length, state = self._checkpoints[-1] if self._checkpoints else (0, None)
        restore = llama_cpp.llama_state_seq_set_data_ext
        if state is not None and restore(self.ctx, state, len(state), 0, _RECURRENT):
            self.n_tokens = length
        else:
            self.reset()

    def _add_checkpoint(self) -> None:
        state = (ctypes.c_uint8 * llama_cpp.llama_state_seq_get_size_ext(self.ctx, 0, _RECURRENT))()
        llama_cpp.llama_state_seq_get_data_ext(self.ctx, state, len(state), 0, _RECURRENT)
        self._checkpoints.append((self.n_tokens, state))
        del self._checkpoints[len(_DISTANCES) : -len(_DISTANCES)]  # the first prompt's stay
