"""A whole method in one file, as CONTRIBUTING.md describes it."""

from gzattn.masks.methods import Method


class Hardest(Method, name="hardest"):
    help = "the one distant block that compresses worst"
    settings = ("window", "scorer")

    def __init__(self, config):
        super().__init__(config)
        self.scores = []

    def advance(self, score):
        super().advance(score)
        self.scores.append(score)

    def far(self):
        distant = self.scores[: max(self.row - self.window, 0)]
        return [distant.index(max(distant))] if distant else []
