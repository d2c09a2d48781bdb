"""Clusters: what a query makes of the keys that its mask skips. docs/clusters.md defines them.

They do not depend on attention over the mask itself, so they are merged into any back end's output
by the log-sum-exp.
"""
