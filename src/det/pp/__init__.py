"""Preprocessing: put slices on common genes, one scale and one basis; make slices of images; find pieces."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
