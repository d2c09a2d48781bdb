"""A stand-in for the compiled module that sends each call to the program of driver.cpp."""

import ctypes
import io
import struct
import subprocess
from types import SimpleNamespace

import torch

from gzattn import _native


def encoded(value):
    """A list has its length first, as for a std::vector, and a tuple does not."""
    if isinstance(value, list):
        value = (len(value), *value)
    if isinstance(value, tuple):
        return b"".join(map(encoded, value))
    return struct.pack("f" if isinstance(value, float) else "q", value)


class Remote:
    def __init__(self, program, isa, monkeypatch):
        self.called = set()
        self.storages = {}  # of each tensor whose address was taken, by its own address
        self._program, self._isa, self._local = program, isa, _native.kernel
        data_ptr = torch.Tensor.data_ptr

        def noted(x):
            if x.numel() == 0:
                return 0
            self.storages[x.untyped_storage().data_ptr()] = x.untyped_storage()
            return data_ptr(x)

        monkeypatch.setattr(torch.Tensor, "data_ptr", noted)
        monkeypatch.setattr(_native, "kernel", self)

    def __getattr__(self, name):
        return getattr(self._local, name)

    def call(self, function, *arguments):
        spans = sorted((address, storage.nbytes()) for address, storage in self.storages.items())
        buffers = b"".join(encoded(span) + ctypes.string_at(*span) for span in spans)
        message = encoded(len(spans)) + buffers + encoded(arguments)
        command = [*self._program, function, self._isa]
        done = subprocess.run(command, input=message, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        assert len(done.stdout) == sum(size for _, size in spans)
        reply = io.BytesIO(done.stdout)
        for address, size in spans:
            ctypes.memmove(address, reply.read(size), size)
        self.called.add(function)

    def attend(self, isa, threads, dtype, sizes, scale, lists, tensors):
        self.call("attend", dtype, sizes, scale, *lists, tensors)

    def attend_skipped(self, isa, threads, *arguments):
        self.call("attend_skipped", *arguments)

    def linear(self, isa, threads, sizes, transposed, gelu, addresses):
        self.call("linear", sizes, transposed, gelu, *addresses)

    def weight_grads(self, isa, threads, sizes, addresses):
        self.call("weight_grads", sizes, *addresses)

    def Cache(self, groups):
        return [(*numbers, tuple(lists), stores) for *numbers, lists, stores in groups]

    def Step(self, *model):
        return SimpleNamespace(run=lambda isa, threads, *rest: self.call("step", model, *rest))
