"""The supported versions of PyMC, and what a user is told when another one lacks what we need."""

from importlib import metadata
from typing import Any, NoReturn

SUPPORTED = "pymc>=5.28.5,<7"  # as in pyproject.toml


def _installed(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "of an unknown version"


def describe() -> str:
    return (
        f"pymc_miis supports {SUPPORTED}, with the PyTensor that it requires. This is PyMC "
        f"{_installed('pymc')} with PyTensor {_installed('pytensor')}."
    )


def refuse(cause: BaseException) -> NoReturn:
    """Raise the error for a name that PyMC or PyTensor has moved."""
    raise ImportError(
        f"The steps of pymc_miis cannot run here ({type(cause).__name__}: {cause}). {describe()} "
        "Upgrade pymc_miis, or install an earlier PyMC. Saved results can still be read."
    ) from cause


def unavailable(name: str, cause: BaseException) -> Any:
    """Return a class that stands in for one that could not be imported, and fails when used."""

    def fail(cls: type, *args: Any, **kwargs: Any) -> NoReturn:
        refuse(cause)

    return type(name, (), {"__new__": fail, "__module__": "pymc_miis"})
