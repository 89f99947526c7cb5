"""How well predictions match outcomes."""

from bayesjm.moved import lazily

__getattr__ = lazily(__name__, Accuracy="bayesjm.results.accuracy.judging")
