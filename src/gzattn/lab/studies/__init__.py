"""Planned experiments. The interface is `gzattn study` and its files; a study is a `Study`."""
