"""Clusters: the keys that a mask skips, regrouped by likeness. docs/clusters.md defines them.

As with skipped blocks, they are merged into any back end's output by the log-sum-exp.
"""

from gzattn.attention.clusters.state import Clusters

__all__ = ["Clusters"]
