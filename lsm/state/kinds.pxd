# Compiled only so that it can read the constants of other headers.
