"""When and how to flush, merge and delete, and the reports on what that has left.

Only this folder replaces a live store's manifest or starts its threads. It builds on `state` and
`disk`, and never sees a user's key before it is encoded.
"""
