"""A zoo of Bayesian mortality models.

The public interface is the names listed in ``__init__.pyi``; every module below is private.
Names load on first use, so that reading data does not import PyMC.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
