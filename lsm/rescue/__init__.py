"""Finding damage, and saving what is left into a new store.

It reads files through `disk` and `state`, and never changes the store that it examines.
"""
