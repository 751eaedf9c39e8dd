"""The past at work: the change feed, the differences between two states, and going back to one."""
