"""What every other folder needs: checked options, locks, threads, logging, forks and exit.

Nothing here knows what a store is.
"""
