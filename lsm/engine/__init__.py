"""The two things behind a handle, the writer and the read-only follower, and calls that span
their parts: names and checkpoints.

This is where `upkeep`, `state` and `disk` are wired together, opened and closed.
"""
