"""For our own processes, not for a program that imports us."""

import gc


def collect_less_often() -> None:
    """Imports and rows make many objects and few cycles. By default Python looks every 700."""
    gc.set_threshold(50_000)


def skip_last_collection() -> None:
    gc.freeze()
