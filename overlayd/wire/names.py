"""The names that people give to nodes."""

MAX_NAME_BYTES = 64


def is_node_name(name: str) -> bool:
    """Names stand in comma-separated headers and on terminals, so they hold no comma and no control character."""
    return name.isprintable() and "," not in name and name == name.strip() and 0 < len(name.encode()) <= MAX_NAME_BYTES
