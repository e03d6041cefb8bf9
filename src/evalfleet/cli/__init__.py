"""The `evalfleet` command. Its modules parse, call and print, and import what they call late."""

import sys
from typing import NoReturn


def main() -> NoReturn:
    from evalfleet.cli.app import app
    from evalfleet.run.exits import exit_code_of

    sys.exit(exit_code_of(app))
