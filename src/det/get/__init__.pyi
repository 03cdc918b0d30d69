from ._transform import transform as transform
from ._matches import matches as matches
