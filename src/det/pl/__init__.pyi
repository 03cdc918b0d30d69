from ._convergence import convergence as convergence
from ._deformation import deformation as deformation
from ._labels import labels as labels
from ._matches import matches as matches
from ._overlay import overlay as overlay
from ._stack import stack as stack
