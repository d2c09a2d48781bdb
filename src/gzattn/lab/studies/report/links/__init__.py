"""The report of the study `links`."""
