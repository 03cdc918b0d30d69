from . import datasets as datasets
from . import get as get
from . import metrics as metrics
from . import pl as pl
from . import pp as pp
from . import tl as tl
from .core.atlas.volume import Atlas as Atlas
from .core.doubt import Doubt as Doubt
from .core.doubt import Verdict as Verdict
from .core.level import Level as Level
from .core.register import register as register
from .core.result import LevelFit as LevelFit
from .core.result import Registration as Registration
from .core.runtime.warnings import AlignmentWarning as AlignmentWarning
from .core.transform import Transform as Transform

__version__: str
