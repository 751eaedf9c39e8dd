# Compiled so that no interrupt can leave its two indexes at odds.
