"""The ``bayesjm`` command."""
