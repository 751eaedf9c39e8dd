"""The newest writes, in memory: the log's operations, a hash table of versions, and their order.

It touches no file, and takes no lock but the GIL.
"""
