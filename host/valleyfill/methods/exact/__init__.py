"""The default method: Newton steps on the prices of the limits that bind. See docs/methods.md."""

from valleyfill.methods.exact.stages import solve

__all__ = ["solve"]
