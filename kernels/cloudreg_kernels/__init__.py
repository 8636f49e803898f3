"""Batched 3D similarity fits in pure JAX: arrays in, pytrees out, no global settings.

The kernels follow the dtype of their input. `cloudreg` wraps them for NumPy and for files.
"""

import lazy_loader

# `__init__.pyi` lists the public names. Each is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
