"""StarVeri: plan paths around risk areas, and prove of each packet that it kept to them.

`__init__.pyi` lists the public API. Each name is imported on first use, so commands start fast.
"""

import lazy_loader

from starveri import aliases

aliases.install()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
