"""The command `largeopt`. Each subcommand imports its solver only when it runs."""

import argparse
import os
import sys
from collections.abc import Sequence

import largeopt
from largeopt.cli import demo, solve

BROKEN_PIPE, INTERRUPTED = 141, 130


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="largeopt", description="Large-scale optimisation.")
    parser.add_argument("--version", action="version", version=f"largeopt {largeopt.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, solve):
        subparser = commands.add_parser(command.NAME, help=command.HELP, description=command.HELP)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)

    options = parser.parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # Names need not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(options.run(options))
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        return BROKEN_PIPE
