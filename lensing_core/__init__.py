"""Bayesian delensing of the CMB.

The names in `__init__.pyi` are the public interface. They load on first use, for a fast start.
"""

import lazy_loader

from lensing_core.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
