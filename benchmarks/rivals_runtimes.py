"""The contenders of rivals.py that have a Python package. Each offers its ways to do a Job."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F

import gzattn
from gzattn.attention import native

CHUNK = 512  # llama.cpp's default: a kernel that computes masked scores then skips most of them


@dataclass
class Job:
    """The last `new` positions enter each layer's cache, and attend. All layers are alike."""

    q: torch.Tensor  # [1, heads, new, dim]
    k: torch.Tensor  # [1, kv_heads, length, dim], as is v
    v: torch.Tensor
    text: bytes
    layers: int

    def __post_init__(self):
        _, self.heads, self.new, self.dim = self.q.shape
        _, self.kv_heads, self.length, _ = self.k.shape
        self.past = self.length - self.new

    def cache(self):
        """Keys and values with zeros at the new positions, so a contender must write those."""
        return [F.pad(x[:, :, : self.past], (0, 0, 0, self.new)) for x in (self.k, self.v)]

    def pieces(self, size):
        """The new positions in order: each piece's start and stop, and its q, k and v."""
        for start in range(self.past, self.length, size):
            stop = min(start + size, self.length)
            q = self.q[:, :, start - self.past : stop - self.past]
            yield start, stop, [q, self.k[:, :, start:stop], self.v[:, :, start:stop]]


@dataclass
class Way:
    name: str
    run: Callable  # this alone is timed
    outputs: Callable  # of the last run, by layer: [1, heads, new, dim]
    rewind: Callable = lambda: None  # for a cache that grows with each run


def in_torch(name, job, prepare):
    """`prepare` is called once per run, and gives a function of q, keys and values."""
    caches, outputs = [job.cache() for _ in range(job.layers)], []
    ((*_, (q, k, v)),) = job.pieces(job.new)
    slots = [[x[:, :, job.past :] for x in cache] for cache in caches]

    def run():
        outputs.clear()
        attend = prepare()
        for cache, (keys, values) in zip(caches, slots, strict=True):
            keys.copy_(k)
            values.copy_(v)
            outputs.append(attend(q, *cache))

    return Way(name, run, lambda: outputs)


class Ours:
    def __init__(self, method):
        self.method, self.version = method, native.instruction_set()

    def mask(self, job):
        return gzattn.build_mask(job.text, self.method, job.heads)

    def expected(self, job, queries, backend="native"):
        q = job.q[:, :, -queries:]
        return gzattn.attention(q, job.k, job.v, self.mask(job), backend=backend)

    def ways(self, job):
        built = self.mask(job)

        def prepare():
            mask = built if job.past else self.mask(job)
            return lambda q, k, v: gzattn.attention(q, k, v, mask, backend="native")

        yield in_torch("native", job, prepare)


class Sdpa:
    version = torch.__version__

    def ways(self, job):
        grouped = job.heads != job.kv_heads

        def plain(q, k, v):
            return F.scaled_dot_product_attention(
                q, k, v, is_causal=not job.past, enable_gqa=grouped
            )

        def folded(q, k, v):  # a group's heads become queries, so its keys are read once
            rows = q.view(1, job.kv_heads, -1, job.dim)
            return F.scaled_dot_product_attention(rows, k, v).reshape(q.shape)

        yield in_torch("plain", job, lambda: plain)
        if grouped and job.new == 1:
            yield in_torch("groups as queries", job, lambda: folded)


class OnnxRuntime:
    """One graph for all layers. Past and present are bound to one buffer, as its GenAI API does."""

    def __init__(self):
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        import onnx
        import onnxruntime

        onnxruntime.disable_telemetry_events()
        self.onnx, self.ort, self.version = onnx, onnxruntime, onnxruntime.__version__

    def session(self, job):
        helper, types = self.onnx.helper, self.onnx.TensorProto
        nodes = [
            helper.make_node(
                "GroupQueryAttention",
                ["q", "k", "v", f"past_k{n}", f"past_v{n}", "last", "total"],
                [f"out{n}", f"present_k{n}", f"present_v{n}"],
                domain="com.microsoft",
                num_heads=job.heads,
                kv_num_heads=job.kv_heads,
            )
            for n in range(job.layers)
        ]

        def described(names):
            kinds = {"last": types.INT32, "total": types.INT32}
            return [
                helper.make_tensor_value_info(name, kinds.get(name, types.FLOAT), None)
                for name in dict.fromkeys(names)
            ]

        inputs = described(name for node in nodes for name in node.input)
        outputs = described(name for node in nodes for name in node.output)
        sets = [helper.make_opsetid("", 21), helper.make_opsetid("com.microsoft", 1)]
        graph = helper.make_graph(nodes, "attention", inputs, outputs)
        model = helper.make_model(graph, opset_imports=sets, ir_version=10)
        options = self.ort.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        # Its threads spin within a run, and sleep after it.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        return self.ort.InferenceSession(
            model.SerializeToString(), options, ["CPUExecutionProvider"]
        )

    def ways(self, job):
        yield self.way("GroupQueryAttention", job, job.new)
        if job.new > CHUNK:
            yield self.way(f"GroupQueryAttention, {CHUNK} at a time", job, CHUNK)

    def way(self, name, job, size):
        session, bindings, held = self.session(job), [], []
        caches = [job.cache() for _ in range(job.layers)]
        out = torch.zeros(job.layers, 1, job.new, job.heads * job.dim)

        def shared(tensor):
            held.append(self.ort.OrtValue.ortvalue_from_numpy(tensor.numpy()))
            return held[-1]

        for start, stop, qkv in job.pieces(size):
            bindings.append(binding := session.io_binding())
            for label, x in zip("qkv", qkv, strict=True):
                binding.bind_ortvalue_input(
                    label, shared(x.transpose(1, 2).flatten(2).contiguous())
                )
            for label, value in (("last", [stop - 1]), ("total", stop)):
                binding.bind_ortvalue_input(label, shared(torch.tensor(value, dtype=torch.int32)))
            for n, cache in enumerate(caches):
                rows = out[n, :, start - job.past : stop - job.past]
                binding.bind_ortvalue_output(f"out{n}", shared(rows))
                for label, x in zip("kv", map(shared, cache), strict=True):
                    binding.bind_ortvalue_input(f"past_{label}{n}", x)
                    binding.bind_ortvalue_output(f"present_{label}{n}", x)

        def run():
            for binding in bindings:
                session.run_with_iobinding(binding)

        way = Way(name, run, lambda: list(out.unflatten(3, (job.heads, -1)).transpose(2, 3)))
        way.held = held  # the bindings only point at these
        return way


class OpenVino:
    def __init__(self):
        import openvino
        import openvino.opset13

        self.ov, self.ops, self.version = openvino, openvino.opset13, openvino.__version__

    def stateful_model(self, job):
        """Of the form that the CPU plugin fuses into one node per layer, with its own cache."""
        ov, ops = self.ov, self.ops
        shapes = [[-1, heads, -1, job.dim] for heads in (job.heads, job.kv_heads, job.kv_heads)]
        q, k, v = (ops.parameter(shape, np.float32) for shape in shapes)
        beam = ops.parameter([-1], np.int32)
        results, sinks = [], []

        def cached(new, name):
            info = ov.op.util.VariableInfo()
            info.data_shape, info.data_type = ov.PartialShape(shapes[1]), ov.Type.f32
            info.variable_id = name
            variable = ov.op.util.Variable(info)
            empty = ops.constant(np.zeros((1, job.kv_heads, 0, job.dim), np.float32))
            past = ops.gather(ops.read_value(empty, variable), beam, ops.constant(0))
            present = ops.concat([past, new], 2)
            sinks.append(ops.assign(present, variable))
            if job.heads == job.kv_heads:
                return present
            ones = np.ones((1, 1, job.heads // job.kv_heads, 1, 1), np.float32)
            repeated = ops.multiply(ops.unsqueeze(present, ops.constant(2)), ops.constant(ones))
            return ops.reshape(repeated, ops.constant([0, job.heads, -1, job.dim]), True)

        for n in range(job.layers):
            keys, values = cached(k, f"k{n}"), cached(v, f"v{n}")
            out = ops.scaled_dot_product_attention(q, keys, values, causal=not job.past)
            results.append(ops.result(out))
        return ov.Model(results, sinks, [q, k, v, beam])

    def compiled(self, model):
        settings = {
            "PERFORMANCE_HINT": "LATENCY",
            "INFERENCE_NUM_THREADS": torch.get_num_threads(),
            "INFERENCE_PRECISION_HINT": "f32",
            "KV_CACHE_PRECISION": "f32",
            "ENABLE_HYPER_THREADING": True,  # or it may take fewer threads than the others
            "ENABLE_CPU_PINNING": False,  # nobody else is pinned
        }
        return self.ov.Core().compile_model(model, "CPU", settings)

    def tensors(self, *parts):
        return dict(enumerate(self.ov.Tensor(x.contiguous().numpy()) for x in parts))

    def ways(self, job):
        yield self.stateful(job)
        if not job.past:
            yield self.stateless(job)

    def stateless(self, job):
        """Static shapes get its generated kernels. This way is spared filling a cache."""
        ops, parts = self.ops, []
        # A group's heads are the second dimension, so they share their keys by broadcasting.
        inputs = [x.view(job.kv_heads, -1, job.length, job.dim) for x in (job.q, job.k, job.v)]
        q, k, v = (ops.parameter(list(x.shape), np.float32) for x in inputs)
        for start, stop, _ in job.pieces(CHUNK):
            spans = ((q, start), (k, 0), (v, 0))
            qkv = [ops.slice(x, [first], [stop], [1], [2]) for x, first in spans]
            mask = torch.full((1, 1, stop - start, stop), -torch.inf).triu(start + 1)
            parts.append(ops.scaled_dot_product_attention(*qkv, ops.constant(mask.numpy())))
        request = self.compiled(self.ov.Model(parts, [q, k, v])).create_infer_request()
        request.set_input_tensors(self.tensors(*inputs))

        def outputs():
            found = [torch.tensor(x.data) for x in request.output_tensors]
            return [torch.cat(found, 2).view(job.q.shape)]

        name = f"static SDPA without a cache, {CHUNK} at a time"
        return Way(name, lambda: request.infer(share_outputs=True), outputs)

    def stateful(self, job):
        compiled = self.compiled(self.stateful_model(job))
        nodes = compiled.get_runtime_model().get_ops()
        kinds = [node.get_rt_info()["layerType"].astype(str) for node in nodes]
        if kinds.count("ScaledDotProductAttention") != job.layers or "Concatenation" in kinds:
            raise RuntimeError(f"OpenVINO did not fuse attention with its cache: {set(kinds)}")
        request, beam = compiled.create_infer_request(), torch.zeros(1, dtype=torch.int32)
        ((*_, qkv),) = job.pieces(job.new)

        def run():
            if not job.past:
                request.reset_state()
            request.infer(share_outputs=True)

        def rewind():
            """A state that was set may move to a larger buffer in the next step, so take it now."""
            if job.past:
                before = [x[:, :, : job.past] for x in (job.k, job.v)]
                states = self.tensors(*(x[:, :, :-1] for x in before))
                for state in request.query_state():
                    state.state = states["kv".index(state.name[0])]
                request.infer(self.tensors(job.q, *(x[:, :, -1:] for x in before), beam))
            request.set_input_tensors(self.tensors(*qkv, beam))

        def outputs():
            return [torch.tensor(x.data) for x in request.output_tensors]

        rewind()
        return Way("stateful SDPA", run, outputs, rewind)
