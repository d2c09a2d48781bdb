"""The types in which a cache may hold keys and values.

A row in int8 is ggml's Q8_0: for each 32 features, a float16 scale and then 32 signed bytes.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn.errors import GzattnError

_DTYPES = {name: getattr(torch, name) for name in ("int8", "float16", "bfloat16", "float32")}
_RUN = 32
NO_GRADIENTS = "an int8 cache has no gradients: attend under torch.no_grad()"


def cache_dtype_of(given: str | torch.dtype | None) -> torch.dtype | None:
    name = str(given).removeprefix("torch.")
    if given is not None and name not in _DTYPES:
        raise GzattnError(f"cache_dtype must be None or one of {', '.join(_DTYPES)}, not {given!r}")
    return _DTYPES.get(name)


def narrowed(x: Tensor, dtype: torch.dtype | None) -> Tensor:
    if dtype is not torch.int8:
        return x if dtype is None else x.to(dtype)
    runs = F.pad(x.float(), (0, -x.shape[3] % _RUN)).unflatten(3, (-1, _RUN))
    scales = (runs.abs().amax(4, keepdim=True) / 127).half()
    numbers = (runs / scales).nan_to_num(0).round().clamp(-127, 127)
    return torch.cat([scales.contiguous().view(dtype), numbers.to(dtype)], 4).flatten(3)


def widened(x: Tensor, dtype: torch.dtype, dim: int) -> Tensor:
    if x.dtype is not torch.int8:
        return x.to(dtype)
    scales, numbers = x.unflatten(3, (-1, 2 + _RUN)).split((2, _RUN), 4)
    return (scales.contiguous().view(torch.half).float() * numbers).flatten(3)[..., :dim].to(dtype)
