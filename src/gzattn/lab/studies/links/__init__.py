"""The study of `lz`: is its gain real, where does it come from, and does it last?"""
