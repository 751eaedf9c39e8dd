"""The two things behind a handle, the writer and the reader, and calls that span their parts:
names and checkpoints.

This is where `sharing`, `upkeep`, `state` and `disk` are wired together, opened and closed.
"""
