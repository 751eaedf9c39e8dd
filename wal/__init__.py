"""A segmented, checksummed log of opaque records.

`segment` appends to one file and owns its byte layout, `log` orders and syncs the segments, and
`reader` reads one, also while it grows or after a crash.
"""
