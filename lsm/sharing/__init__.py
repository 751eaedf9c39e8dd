"""Loads a store, and keeps it up with the log and the manifests, whichever handle wrote them."""
