"""The command line: arguments in, one frozen `Settings` out."""

from aslflow.cli.command import main

__all__ = ["main"]
