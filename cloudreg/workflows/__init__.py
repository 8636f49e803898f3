"""What each command does, from files to files.

A workflow takes its command's arguments in order and its options as keywords, with `output=` for
`-o`. It writes the same files, prints nothing, and returns the result. Where the command would exit
with 2 it raises a `CloudregError`; where it would exit with 3, the result says why.
"""

import lazy_loader

# `__init__.pyi` lists the public names. Each is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
