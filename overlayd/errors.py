"""The root of every exception that overlayd raises on purpose."""

INTERPRETED = "running interpreted, which is far slower: install again with a C compiler present"


class OverlaydError(Exception):
    """Its message is one line that names the cause, fit to show to a user."""


class UsageError(OverlaydError):
    """The command line is wrong, whatever the files and the mesh hold. The command exits with 2."""
