# Compiled, so that no thread or handler can land inside its step.
