"""The root of every exception that overlayd raises on purpose."""


class OverlaydError(Exception):
    """Its message is one line that names the cause, fit to show to a user."""
