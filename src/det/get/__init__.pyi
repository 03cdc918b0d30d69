from ._matches import matches as matches
from ._transform import transform as transform
from ._verdict import verdict as verdict
