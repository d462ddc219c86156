"""Frees the code that only the boot needs. The build writes that code: see boardkit/unloading.py."""


def boot_code() -> None:
    """In firmware that was not built, as on CPython, this does nothing."""
