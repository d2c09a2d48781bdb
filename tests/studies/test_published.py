"""The result files behind docs/results.md."""

from pathlib import Path

from gzattn.studies import cells
from gzattn.studies.results import Results
from gzattn.studies.scales import difference, resolve_scale

DOCS = Path(__file__).parents[2] / "docs"


def test_the_page_states_what_the_files_hold():
    results, page = Results.read(DOCS / "study"), (DOCS / "results.md").read_text("utf-8")
    gzip = results.variant("gzip", "rotary")
    for method, scorer in (("gzip", "hash"), ("local", "gzip"), ("dense", "gzip")):
        rival = results.variant(method, "rotary", scorer)
        assert cells.estimate(results.bpb(rival), ".3f").text in page
        assert cells.estimate(cells.gap(results, gzip, rival), "+.3f").text in page


def test_they_are_of_todays_cpu_scale():
    assert not difference(Results.read(DOCS / "study").scale.terms, resolve_scale("cpu", {}).terms)
