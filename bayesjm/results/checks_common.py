"""A public path to names that live in `bayesjm.results.checks.common`."""

from bayesjm.results.checks.common import Check

__all__ = ["Check"]
