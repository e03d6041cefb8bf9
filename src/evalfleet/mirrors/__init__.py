"""Copies of an execution's results in LangSmith and Braintrust. The store stays the truth."""

from evalfleet.mirrors.catalog import adopt, check, check_outside
from evalfleet.mirrors.progress import unsent
from evalfleet.mirrors.uploader import Uploader, sync

__all__ = ["Uploader", "adopt", "check", "check_outside", "sync", "unsent"]
