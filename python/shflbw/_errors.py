class InputError(ValueError):
    """A fault in a file, a setting or an argument. The message names it, and the fix."""

    __module__ = "shflbw"
