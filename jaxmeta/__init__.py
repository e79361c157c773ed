"""Causal meta-analysis of trials with patient data and trials with published summaries.

`__init__.pyi` lists the public names. Each is imported on first use, so that importing does not wait for JAX.
"""

import time as _time

import lazy_loader

__version__ = "0.2.0"
_IMPORTED_AT = _time.time()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
