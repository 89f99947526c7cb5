"""Joint models of a functional history and a later, interval-censored event."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use, so that the command line answers at once.
_HOMES = {
    "BayesjmWarning": "errors",
    "ConvergenceWarning": "errors",
    "DataWarning": "errors",
    "ExtrapolationWarning": "errors",
    "IdentifiabilityWarning": "errors",
    "InputError": "errors",
    "ModelWarning": "errors",
    "JointData": "data",
    "read_table": "data",
    "simulate": "model_files.analysis",
    "JointModel": "joint_model",
    "Prior": "model.priors",
    "Priors": "model.priors",
    "Fit": "results.fit",
    "Names": "results.names",
    "load": "results.fit",
    "compare": "results.comparison",
    "cross_validate": "cross_validation",
    "study": "studies.running",
}
_MODULES = ("datasets", "parts", "plots", "prepare")

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
