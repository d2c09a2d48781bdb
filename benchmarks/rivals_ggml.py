"""ggml for rivals.py, through its C interface, with the two graphs that llama.cpp can build."""

import ctypes
import platform
from ctypes import c_bool, c_char_p, c_float, c_int, c_int64, c_size_t, c_void_p
from types import SimpleNamespace

import numpy as np
import torch
from rivals_runtimes import CHUNK, Way

TYPES = {torch.float32: 0, torch.float16: 1}
MASK_ROWS = 64  # older releases want a multiple of this


class Arena(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("buffer", c_void_p), ("no_alloc", c_bool))


P = c_void_p
SIGNATURES = {  # the result, then the arguments
    "version": [c_char_p],
    "init": [P, Arena],
    "new_tensor_3d": [P, P, c_int, *[c_int64] * 3],
    "view_3d": [P, P, P, *[c_int64] * 3, *[c_size_t] * 3],
    "get_data": [P, P],
    "cpy": [P] * 4,
    "mul_mat": [P] * 4,
    "soft_max_ext_inplace": [*[P] * 4, c_float, c_float],
    "flash_attn_ext": [*[P] * 6, *[c_float] * 3],
    "new_graph_custom": [P, P, c_size_t, c_bool],
    "build_forward_expand": [None, P, P],
    "backend_cpu_init": [P],
    "backend_cpu_set_n_threads": [None, P, c_int],
    "backend_graph_compute": [c_int, P, P],
}


def load(folder):
    """The name and library of the CPU build that ggml itself would choose."""
    if folder is None:
        raise OSError("give --ggml the folder of its libraries")
    bases, builds = (sorted(folder.glob(f"libggml-{part}*")) for part in ("base", "cpu"))
    if not (bases and builds):
        raise OSError(f"{folder} lacks libggml-base or libggml-cpu")
    ctypes.CDLL(str(bases[0].resolve()), ctypes.RTLD_GLOBAL)
    loaded = {path.name: ctypes.CDLL(str(path.resolve())) for path in builds}
    return max(loaded.items(), key=lambda item: getattr(item[1], "ggml_backend_score", int)())


class Ggml:
    def __init__(self, folder):
        build, library = load(folder)
        self.c = c = SimpleNamespace()
        for name, (result, *arguments) in SIGNATURES.items():
            setattr(c, name, ctypes.CFUNCTYPE(result, *arguments)((f"ggml_{name}", library)))
        # Without a pool of threads of its own, none spins after a graph has run.
        self.backend = c.backend_cpu_init()
        c.backend_cpu_set_n_threads(self.backend, torch.get_num_threads())
        self.version = f"{(c.version() or b'unnumbered').decode()}, {build}"
        if platform.machine() == "x86_64":
            wanted = torch.backends.cpu.get_cpu_capability().lower()
            if wanted.startswith("avx") and not getattr(library, f"ggml_cpu_has_{wanted}")():
                raise OSError(f"{build} was built without {wanted}, so it would be no fair rival")

    def ways(self, job):
        yield self.way(job, flash=True)
        yield self.way(job, flash=False)

    def way(self, job, flash):
        c, dim, length = self.c, job.dim, job.length
        pieces = list(job.pieces(CHUNK))
        # Masks, scores, caches, inputs and outputs. Filling the arena takes its page faults now.
        pairs = sum((stop - start) * stop for start, stop, _ in pieces)
        floats = pairs + MASK_ROWS * length + 3 * job.q.numel()
        floats += job.layers * (pairs * job.heads * (not flash) + 2 * job.k.numel() + job.q.numel())
        nodes = 16 * job.layers * len(pieces)
        arena = np.ones(4 * floats + 1024 * nodes + 2**20, np.uint8)
        first = -arena.ctypes.data % 64
        context = c.init(Arena(len(arena) - 64, arena.ctypes.data + first, False))
        graph = c.new_graph_custom(context, nodes, False)

        def memory(tensor, shape, dtype=torch.float32):
            offset = c.get_data(tensor) - arena.ctypes.data
            data = torch.from_numpy(arena[offset : offset + int(np.prod(shape)) * dtype.itemsize])
            return data.view(dtype).view(shape)

        def put(x):  # [1, a, b, c]; ggml lists dimensions from the innermost
            tensor = c.new_tensor_3d(context, TYPES[x.dtype], *x.shape[:0:-1])
            memory(tensor, x.shape, x.dtype).copy_(x)
            return tensor

        def span(cache, start, stop, turned=False):
            """Positions of [kv_heads, length, dim] or, if turned, of [kv_heads, dim, length]."""
            sizes = (stop - start, dim) if turned else (dim, stop - start)
            row, step = (4 * length, 4) if turned else (4 * dim, 4 * dim)
            return c.view_3d(
                context, cache, *sizes, job.kv_heads, row, 4 * length * dim, start * step
            )

        def causal(start, stop):
            rows = -(-(stop - start) // MASK_ROWS) * MASK_ROWS
            mask = torch.full((1, 1, rows, stop), -torch.inf).triu(start + 1)
            return put(mask.half() if flash else mask)

        def values(x):  # a plain product wants them transposed
            return x if flash else x.mT

        inputs = [
            (start, stop, put(q), put(k), put(values(v)), None if job.past else causal(start, stop))
            for start, stop, (q, k, v) in pieces
        ]
        layers, (old_k, old_v) = [], job.cache()
        for _ in range(job.layers):
            cache_k, cache_v = put(old_k), put(values(old_v))
            layers.append(parts := [])
            for start, stop, q, k, v, mask in inputs:
                for new, cache, turned in ((k, cache_k, False), (v, cache_v, not flash)):
                    c.build_forward_expand(
                        graph, c.cpy(context, new, span(cache, start, stop, turned))
                    )
                seen_k, seen_v = span(cache_k, 0, stop), span(cache_v, 0, stop, not flash)
                if flash:
                    out = c.flash_attn_ext(context, q, seen_k, seen_v, mask, dim**-0.5, 0, 0)
                    parts.append(memory(out, (1, stop - start, job.heads, dim)).transpose(1, 2))
                else:
                    scores = c.mul_mat(context, seen_k, q)
                    weights = c.soft_max_ext_inplace(context, scores, mask, dim**-0.5, 0)
                    out = c.mul_mat(context, seen_v, weights)
                    parts.append(memory(out, (1, job.heads, stop - start, dim)))
                c.build_forward_expand(graph, out)

        def run():
            if status := c.backend_graph_compute(self.backend, graph):
                raise RuntimeError(f"ggml failed with status {status}")

        name = "flash attention" if flash else "products and softmax"
        return Way(name, run, lambda: [torch.cat(parts, 2) for parts in layers])
