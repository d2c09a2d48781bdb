"""What a mask selects in a text: in numbers, as a page and as a figure."""

from gzattn.lab.inspection.analysis import Inspection, Summary, summarise

__all__ = ["Inspection", "Summary", "summarise"]
