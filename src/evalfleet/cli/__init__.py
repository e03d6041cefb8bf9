"""The `evalfleet` command. Its modules parse, call and print, and import what they call late."""

import sys
from typing import NoReturn

from evalfleet.support.collector import collect_less_often, skip_last_collection


def main() -> NoReturn:
    collect_less_often()
    from evalfleet.cli.app import app
    from evalfleet.run.exits import exit_code_of

    try:
        sys.exit(exit_code_of(app))
    finally:
        skip_last_collection()
