"""Where a handle's reads and writes go: the present, a snapshot, a batch or a transaction.

Each works on stored keys and plain bytes, through `state`. None opens a file or does upkeep.
"""
