"""Which versions survive (`rule`), what to merge next (`policy`), and the `merge`.

Nothing here opens a file: it is handed streams to read and a function to write with.
"""
