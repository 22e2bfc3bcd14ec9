"""Explainable histopathology. For research, not diagnosis.

`__init__.pyi` lists the public API (docs/api.md). Its names load on first use, so commands start quickly.
"""

import lazy_loader

from napari_cfm.base import old_qt as _old_qt

_old_qt.load_onnxruntime_first()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
