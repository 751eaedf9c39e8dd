"""A switch for checks that cost too much for a release. The tests turn it on.

Compiled steps have their own checks, which only a checked build contains: see `base/hooks.pxd`.
"""

enabled = False


def require(holds: object, rule: str) -> None:
    if not holds:
        raise AssertionError(f"an invariant is broken: {rule}")
