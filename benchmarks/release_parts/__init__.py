"""The sections of ``beside_release.py``. Each has a function ``report``, from a `Bench` to Markdown."""
