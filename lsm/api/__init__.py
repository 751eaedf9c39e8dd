"""The classes that users hold: stores, keyspaces, snapshots, batches and transactions.

They check arguments and apply codecs, and leave all else to the folders below. They open no file.
"""
