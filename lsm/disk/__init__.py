"""The store's directory, the manifest, and the one seam to the operating system.

It knows files and their order of syncs, and nothing of commits, snapshots or threads.
"""
