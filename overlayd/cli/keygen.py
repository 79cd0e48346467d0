"""`overlayd keygen`: a new mesh key."""

import argparse
import os

from overlayd.daemon.config.keys import new_key
from overlayd.errors import OverlaydError
from overlayd.text import quoted


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help="write it to a new file that only you can read")


def run(arguments: argparse.Namespace) -> int:
    key = new_key()
    if arguments.output is None:
        print(key)
        return 0
    try:
        with open(arguments.output, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            print(key, file=file)
    except OSError as error:
        raise OverlaydError(f"cannot write a key to {quoted(arguments.output, 200)}: {error.strerror}") from None
    return 0
