"""Modules that put links to work in a model of your own."""

from gzattn.nn.links import LinkBias, LinkVotes

__all__ = ["LinkBias", "LinkVotes"]
