"""What readers and writers share in memory, and how it is rebuilt from the log.

`tip` has the steps that change it. This folder reads through `disk`, and decides nothing about when
to flush or merge.
"""
