"""A cache on disk. Pages are left out: they are quickly made again, and their layout may change."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from transformers import Cache, DynamicCache, PreTrainedModel, StaticCache
from transformers.cache_utils import DynamicSlidingWindowLayer

from gzattn._checksum import crc
from gzattn.errors import GzattnError, check_format
from gzattn.files import replacing
from gzattn.hf import layers, stored
from gzattn.hf.forward import Memo
from gzattn.hf.support import kept_layers
from gzattn.hf.switch import decoder_of
from gzattn.hf.tokens import TokenLayer

KEY, VERSION = "gzattn_cache", 1
_SAMPLES = 1024  # of each parameter
# Entries of a config that leave the keys and values as they are.
_IGNORED = (
    stored.KEY,
    "architectures",
    "dtype",
    "return_dict",
    "transformers_version",
    "use_cache",
)


def save_cache(cache: Cache, path: str | os.PathLike[str]) -> None:
    """Write a switched model's dynamic or static cache to a safetensors file.

    An earlier file at `path` is replaced only once the new one is whole. Only you can read it. Save
    the cache before you change the model's weights or adapters, since the file names those of now.
    """
    if type(cache) not in (DynamicCache, StaticCache) or cache.offloading:
        raise GzattnError(
            "save_cache takes a DynamicCache or StaticCache that is not offloaded, such as an "
            f"output's past_key_values, not this {type(cache).__name__}"
        )
    source, length = Memo.of(cache).decoder, layers.cached_length(cache)
    if not length or source is None or (decoder := source()) is None:
        raise GzattnError(
            "the cache is empty, or its model is unknown: fill it with a model under "
            "gzattn.hf.enable, and save it while that model exists"
        )
    tensors = {
        f"{'tokens' if type(layer) is TokenLayer else n}.{name}": x.detach().cpu().contiguous()
        for n, layer in enumerate(cache.layers)
        for name, x in _tensors_of(layer, length).items()
    }
    header = json.dumps({"length": length, **_identity(decoder)}, default=str)
    metadata = {KEY: str(VERSION), "header": header, "crc": crc(sorted(tensors.items()), header)}
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        with replacing(target, f".gzattn-{uuid.uuid4().hex}", private=True) as draft:
            safetensors.torch.save_file(tensors, draft, metadata)
    except (OSError, RuntimeError, safetensors.SafetensorError) as error:
        cause = getattr(error, "strerror", None) or error
        raise GzattnError(f"cannot write {path}: {cause}") from error


def _tensors_of(layer: Any, length: int) -> dict[str, Tensor]:
    found = {}
    if getattr(layer, "keys", None) is not None and layer.keys.numel():
        found = {"keys": layer.keys[:, :, :length], "values": layer.values[:, :, :length]}
    for n, x in getattr(layer, "conv_states", {}).items():
        found |= {} if x is None else {f"conv.{n}": x[..., -layer.conv_kernel_size[n] :]}
    for n, x in getattr(layer, "recurrent_states", {}).items():
        found |= {} if x is None else {f"recurrent.{n}": x}
    return found


def load_cache(model: torch.nn.Module, path: str | os.PathLike[str]) -> DynamicCache:
    """Open a file of `save_cache`, as a dynamic cache from which `model` can go on.

    A file that is damaged, or from a model with other weights or another config, is refused.
    """
    decoder = decoder_of(model)
    header, tensors = _read(path)
    own = json.loads(json.dumps(_identity(decoder), default=str))
    saved, config = header["config"], own["config"]
    changed = [name for name in config if saved.get(name, config[name]) != config[name]]
    if changed or header["weights"] != own["weights"]:
        cause = f"another {changed[0]}" if changed else "other weights, adapters or dtype"
        raise GzattnError(
            f"{path} is the cache of another model, {header['model']!r} with {cause}: load that "
            "model, or read the text again"
        )
    cache = DynamicCache(config=decoder.config)
    if "tokens.keys" in tensors:
        cache.layers.append(TokenLayer())
    for n, layer in enumerate(cache.layers):
        prefix = "tokens." if type(layer) is TokenLayer else f"{n}."
        names = (name for name in tensors if name.startswith(prefix))
        parts = {name.removeprefix(prefix): tensors[name].to(decoder.device) for name in names}
        _fill(layer, parts, header["length"])
    layers.adopt(cache, decoder.config, kept_layers(decoder.config))
    Memo.of(cache).note(decoder)
    return cache


def _fill(layer: Any, parts: dict[str, Tensor], length: int) -> None:
    """Each of these methods copies what it is given, so nothing stays mapped to the file."""
    for name, x in parts.items():
        kind, _, n = name.partition(".")
        if kind == "keys":
            layer.update(x, parts["values"])
        elif kind == "conv":
            layer.update_conv_state(x, int(n))
        elif kind == "recurrent":
            layer.update_recurrent_state(x, int(n))
    if parts and isinstance(layer, DynamicSlidingWindowLayer):
        layer.cumulative_length = length
    if parts and hasattr(layer, "cumulative_length_linear"):
        layer.cumulative_length_linear.fill_(length)


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    damaged = f"{path} is damaged, or no file of save_cache"
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if not metadata.get(KEY, "").isdecimal():
                raise GzattnError(f"{damaged}: it has no {KEY} version")
            check_format(path, int(metadata[KEY]), VERSION)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise GzattnError(f"cannot read {path}: {error}") from error
    except safetensors.SafetensorError as error:
        raise GzattnError(f"{damaged}: {error}") from error
    if metadata.get("crc") != crc(sorted(tensors.items()), metadata.get("header", "")):
        raise GzattnError(f"{damaged}: its checksum does not match, so read the text again")
    return json.loads(metadata["header"]), tensors


def _identity(decoder: PreTrainedModel) -> dict[str, Any]:
    """Evenly spaced samples stand for the weights, since training changes nearly all of them."""
    flat = (x.detach().flatten() for x in decoder.parameters() if not x.is_meta)
    samples = {str(n): x[:: len(x) // _SAMPLES | 1].cpu().contiguous() for n, x in enumerate(flat)}
    config = {
        name: value
        for name, value in decoder.config.to_dict().items()
        if not (name in _IGNORED or name.startswith(("_", "output_")) or name.endswith("_token_id"))
    }
    name = Path(decoder.name_or_path or "").name or decoder.config.model_type
    # peft turns adapters on and off, and scales them, without touching a weight.
    adapters = "".join(
        f"{active} {vars(x).get('scaling', {}).get(active)}\n"
        for x in decoder.modules()
        if getattr(x, "disable_adapters", None) is False
        for active in x.active_adapters  # type: ignore[union-attr]
    )
    return {"model": name, "config": config, "weights": crc(sorted(samples.items()), adapters)}
