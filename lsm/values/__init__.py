"""Large values, which lie apart from their keys so that merges move only a reference.

A commit logs a large value like any other. The flush leaves it in the log's segment, which becomes
a file of values, or else writes it to a new one. `sstable/parts.pxd` describes the references, and
`compaction/value_files.py` decides when a file is emptied.
"""
