"""What readers and writers share: in memory, and through the board with other handles.

`tip` has the steps that change it. This folder reads through `disk`, and decides nothing about when
to flush or merge.
"""
