from ._from_image import from_image as from_image
from ._intersect_genes import intersect_genes as intersect_genes
from ._joint_pca import joint_pca as joint_pca
from ._normalize import normalize as normalize
from ._split_pieces import split_pieces as split_pieces
