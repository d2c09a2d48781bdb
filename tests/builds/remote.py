"""A stand-in for the compiled module that sends each call to the program of driver.cpp."""

import ctypes
import io
import struct
import subprocess
from types import SimpleNamespace

import torch

from gzattn import _native


def numbers(value):
    """An argument as the driver's Named takes it."""
    if isinstance(value, torch.Tensor):
        return [value.data_ptr(), *value.stride()]
    return [x.data_ptr() for x in value] if isinstance(value, list) else [value]


def encoded(value):
    """A list has its length first, as for a std::vector, and a tuple does not."""
    if isinstance(value, dict):
        value = [(name, [*map(float, numbers(x))]) for name, x in value.items() if x is not None]
    if isinstance(value, list):
        value = (len(value), *value)
    if isinstance(value, tuple):
        return b"".join(map(encoded, value))
    if isinstance(value, str):
        return encoded(len(value)) + value.encode()
    if isinstance(value, torch.Tensor):
        value = value.data_ptr()
    return struct.pack("d", value) if isinstance(value, float) else struct.pack("q", value or 0)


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
        if name in ("attend", "attend_pages", "linear", "weight_grads"):
            return lambda isa, threads, fields: self.call(name, fields)
        return getattr(self._local, name)

    def call(self, function, *arguments):
        arguments = encoded(arguments)  # which notes their storages
        spans = sorted((address, storage.nbytes()) for address, storage in self.storages.items())
        buffers = b"".join(encoded(span) + ctypes.string_at(*span) for span in spans)
        message = encoded(len(spans)) + buffers + arguments
        command = [*self._program, function, self._isa]
        done = subprocess.run(command, input=message, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        assert len(done.stdout) == sum(size for _, size in spans)
        reply = io.BytesIO(done.stdout)
        for address, size in spans:
            ctypes.memmove(address, reply.read(size), size)
        self.called.add(function)

    def Cache(self, groups):
        return groups

    def Step(self, **model):
        def run(isa, threads, *, cache, x, rotary, hidden, logits):
            self.call("step", model, cache, x, rotary, hidden, logits)

        return SimpleNamespace(run=run)
