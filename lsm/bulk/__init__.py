"""Loads that go straight to tables, from this process or from many workers.

They drive a writer from `engine`, and know nothing of the public classes.
"""
