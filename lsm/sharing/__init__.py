"""Working beside other handles: following their commits, and taking turns with them.

These parts stand in for those of `upkeep` and `state` that assume one writer. `engine` wires them.
"""
