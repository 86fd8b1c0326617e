"""Lightning comes as two packages, `lightning` and `pytorch_lightning`, with equal but unrelated classes."""

_PACKAGES = ("lightning.", "pytorch_lightning.", "lightning_fabric.")


def is_a(thing: object, name: str, exactly: bool = False) -> bool:
    """Return whether `thing` is an instance of Lightning's class of that name, in either package."""
    classes = type(thing).__mro__[: 1 if exactly else None]
    return any(each.__name__ == name and each.__module__.startswith(_PACKAGES) for each in classes)
