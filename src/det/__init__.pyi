from . import datasets as datasets
from . import get as get
from . import metrics as metrics
from . import pl as pl
from . import pp as pp
from . import tl as tl
from .core.level import Level as Level
from .core.register import register as register
from .core.result import LevelFit as LevelFit
from .core.result import Registration as Registration
from .core.transform import Transform as Transform
from .core.warnings import AlignmentWarning as AlignmentWarning

__version__: str
