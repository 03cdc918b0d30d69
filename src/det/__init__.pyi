from . import datasets as datasets
from . import get as get
from . import metrics as metrics
from . import pl as pl
from . import pp as pp
from . import tl as tl
from .core.algorithm.level_fit import LevelFit as LevelFit
from .core.atlas.volume import Atlas as Atlas
from .core.level import Level as Level
from .core.register import register as register
from .core.result import Registration as Registration
from .core.runtime.warnings import AlignmentWarning as AlignmentWarning
from .core.transform import Transform as Transform
from .core.verdict.doubt import Doubt as Doubt
from .core.verdict.verdict import Verdict as Verdict

__version__: str
