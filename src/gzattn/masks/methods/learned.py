"""The learned baseline. Its attention module is part of the byte-level model."""

from gzattn.masks.methods.base import Method


class SBM(Method, name="sbm"):
    help = "a pattern that a model learns in training"
    settings, learned, colour = ("mask_seed",), True, "#8c6d31"
