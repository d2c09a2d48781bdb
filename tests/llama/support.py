"""Tiny random models, and llama.cpp's own interface to a cache."""

import ctypes

import gguf
import llama_cpp
import numpy as np

import gzattn.llama
from gzattn.llama import backend

WIDTH, HEADS, KV_HEADS, VOCABULARY = 64, 4, 2, 259
ALL_OPEN = {"open_share": 1e-30, "dense_start": 0}
SPARSE = {"open_share": 0.5, "dense_start": 0}  # so coarse that a stale page shows
TEMPLATE = "{% for m in messages %}{{ m['role'] }}: {{ m['content'] }}\n{% endfor %}assistant:"


def write_model(path, architecture, dim=64, window=0, seed=0):
    """Two layers over bytes. Attention is sharp, and makes much of the output."""
    random = np.random.default_rng(seed)
    out = gguf.GGUFWriter(path, architecture)
    out.add_context_length(8192), out.add_block_count(2)
    out.add_embedding_length(WIDTH), out.add_feed_forward_length(WIDTH)
    out.add_layer_norm_rms_eps(1e-5), out.add_layer_norm_eps(1e-5)
    out.add_tokenizer_model("llama"), out.add_chat_template(TEMPLATE)
    out.add_token_list(["<unk>", "<s>", "</s>", *(f"<0x{n:02X}>" for n in range(256))])
    out.add_token_types([2, 3, 3, *[6] * 256]), out.add_add_space_prefix(False)
    heads, kv_heads = (1, 1) if architecture in ("mpt", "lfm2") else (HEADS, KV_HEADS)
    out.add_head_count(heads)
    out.add_head_count_kv({"lfm2": [0, 1], "deepseek2": 1}.get(architecture, kv_heads))
    latent = 2 * dim * (architecture == "deepseek2")  # which comes before the rotated features
    out.add_key_length(latent + dim), out.add_value_length(latent or dim)
    out.add_rope_dimension_count(dim)

    def add(name, *shape, gain=1.0):
        x = random.normal(0, gain / shape[-1] ** 0.5, shape) if shape[1:] else np.ones(shape)
        out.add_tensor(name if name.endswith("bias") else f"{name}.weight", x.astype(np.float32))

    square, row = (WIDTH, WIDTH), (WIDTH,)
    parts = {"attn_norm": row, "attn_output": (WIDTH, heads * dim), "attn_q": (heads * dim, WIDTH)}
    parts |= dict.fromkeys(["attn_k", "attn_v"], (kv_heads * dim, WIDTH))
    dense = {"ffn_norm": row} | dict.fromkeys(["ffn_gate", "ffn_up", "ffn_down"], square)
    if architecture == "gemma2":  # a soft cap, and a window in the first layer
        out.add_sliding_window(window), out.add_attn_logit_softcapping(4.0)
        parts |= dense | {"post_attention_norm": row, "post_ffw_norm": row}
    elif architecture == "mpt":  # ALiBi
        out.add_max_alibi_bias(8.0)
        parts = dict.fromkeys(["attn_output", "ffn_up", "ffn_down"], square)
        parts |= {"attn_norm": row, "ffn_norm": row, "attn_qkv": (3 * WIDTH, WIDTH)}
    elif architecture == "gpt-oss":  # learned sinks
        out.add_sliding_window(128), out.add_expert_feed_forward_length(WIDTH)
        out.add_expert_count(2), out.add_expert_used_count(1)
        parts |= {"attn_sinks": (heads,), "post_attention_norm": row, "attn_output.bias": row}
        parts |= {"ffn_gate_inp": (2, WIDTH), "ffn_gate_inp.bias": (2,)}
        for name in ("ffn_gate_exps", "ffn_up_exps", "ffn_down_exps"):
            parts |= {name: (2, *square), f"{name}.bias": (2, WIDTH)}
    elif architecture == "deepseek2":  # latent attention
        out.add_key_length_mla(2 * dim), out.add_value_length_mla(dim)
        out.add_kv_lora_rank(latent), out.add_q_lora_rank(WIDTH)
        out.add_leading_dense_block_count(2), out.add_expert_feed_forward_length(WIDTH)
        out.add_expert_count(2), out.add_expert_used_count(1), out.add_expert_shared_count(1)
        parts = dense | {name: parts[name] for name in ("attn_norm", "attn_output")}
        parts |= {"attn_q_a": square, "attn_q_a_norm": row, "attn_q_b": (heads * 2 * dim, WIDTH)}
        parts |= {"attn_kv_a_mqa": (latent + dim, WIDTH), "attn_kv_a_norm": (latent,)}
        parts |= {"attn_k_b": (heads, latent, dim), "attn_v_b": (heads, dim, latent)}
    else:
        parts |= dense
    layers = [parts, parts]
    if architecture == "lfm2":  # the first layer is recurrent
        out.add_shortconv_l_cache(3)
        layers[0] = dense | {"attn_norm": row, "shortconv.conv": (WIDTH, 3)}
        layers[0] |= {"shortconv.in_proj": (3 * WIDTH, WIDTH), "shortconv.out_proj": square}
        parts |= {"attn_q_norm": row, "attn_k_norm": row}
    add("token_embd", VOCABULARY, WIDTH, gain=4)
    add("token_embd_norm" if architecture == "lfm2" else "output_norm", WIDTH)
    if architecture != "gemma2":
        add("output", VOCABULARY, WIDTH)
    for layer, parts in enumerate(layers):
        for name, shape in parts.items():
            add(f"blk.{layer}.{name}", *shape, gain=2 if name in ("attn_q", "attn_v") else 1)
    out.write_header_to_file(), out.write_kv_data_to_file(), out.write_tensors_to_file()
    out.close()
    return path


def text(length, seed=0):
    return np.random.default_rng(seed).integers(3, VOCABULARY, length).tolist()


class Session:
    """A context with four sequences. `settings` are those of `enable`, or None for stock."""

    def __init__(self, path, settings, **options):
        gzattn.llama.disable() if settings is None else gzattn.llama.enable(**settings)
        self._owner = llama_cpp.Llama(str(path), n_ctx=64, verbose=False)
        params = llama_cpp.llama_context_default_params()  # flash attention is on "auto"
        usual = {"n_ctx": 6144, "n_seq_max": 4, "kv_unified": True, "n_batch": 8192}
        for name, value in (usual | {"n_threads": 1, "n_threads_batch": 1} | options).items():
            assert hasattr(params, name)
            setattr(params, name, value)
        self.context = llama_cpp.llama_init_from_model(self._owner.model, params)
        self._memory = llama_cpp.llama_get_memory(self.context)
        self.logits = []  # of each call's last tokens

    def __del__(self):
        llama_cpp.llama_free(self.context)

    def length(self, sequence):
        return llama_cpp.llama_memory_seq_pos_max(self._memory, sequence) + 1

    def feed(self, *parts):
        """One batch of (sequence, ids). Gives the logits of the last 8 tokens of each part."""
        batch = llama_cpp.llama_batch_init(sum(len(ids) for _, ids in parts), 0, 1)
        lengths, kept, n = {own: self.length(own) for own, _ in parts}, [], 0
        for own, ids in parts:
            for place, token in enumerate(ids):
                batch.token[n], batch.pos[n], batch.seq_id[n][0] = token, lengths[own], own
                batch.n_seq_id[n], batch.logits[n] = 1, place >= len(ids) - 8
                kept += [n] * batch.logits[n]
                lengths[own], n = lengths[own] + 1, n + 1
        batch.n_tokens = n
        assert llama_cpp.llama_decode(self.context, batch) == 0
        llama_cpp.llama_batch_free(batch)
        rows = [llama_cpp.llama_get_logits_ith(self.context, n)[:VOCABULARY] for n in kept]
        self.logits += rows
        return np.array(rows)

    def steps(self, count, *sequences, seed=0):
        for token in text(count, seed):
            self.feed(*((own, [token]) for own in sequences))

    def remove(self, sequence, first=0, stop=-1):
        assert llama_cpp.llama_memory_seq_rm(self._memory, sequence, first, stop)

    def copy(self, source, target):
        llama_cpp.llama_memory_seq_cp(self._memory, source, target, -1, -1)

    def shift(self, sequence, first, stop):
        self.remove(sequence, first, stop)
        self.move(sequence, stop, first - stop)

    def move(self, sequence, first, distance):
        llama_cpp.llama_memory_seq_add(self._memory, sequence, first, -1, distance)

    def save(self, sequence):
        state = (ctypes.c_uint8 * llama_cpp.llama_state_seq_get_size(self.context, sequence))()
        assert llama_cpp.llama_state_seq_get_data(self.context, state, len(state), sequence)
        return state

    def restore(self, state, sequence):
        assert llama_cpp.llama_state_seq_set_data(self.context, state, len(state), sequence)


def spans_made(action):
    """In all layers."""
    backend.library().gzattn_count(log := (ctypes.c_int64 * 4)())
    try:
        action()
    finally:
        backend.library().gzattn_count(None)
    return log[3]


def gap(a, b):
    return np.abs(np.array(a) - np.array(b)).max()
