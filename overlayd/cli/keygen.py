"""`overlayd keygen`: a new mesh key."""

import argparse
import os
from pathlib import Path

from overlayd.daemon.config.keys import new_key
from overlayd.errors import OverlaydError
from overlayd.text import quoted


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help="write it to a new file that only you can read")


def run(arguments: argparse.Namespace) -> int:
    key = new_key()
    if arguments.output in (None, "-"):
        print(key)
        return 0
    path, made = Path(arguments.output), False
    try:
        with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            made = True
            print(key, file=file)
    except OSError as error:
        if made:  # part of a key is no key, and would stand in the way of the next attempt
            path.unlink()
        raise OverlaydError(f"cannot write a key to {quoted(arguments.output, 200)}: {error.strerror}") from None
    return 0
