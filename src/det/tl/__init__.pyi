from ._align import align as align
from ._align_stack import align_stack as align_stack
from ._consensus import consensus as consensus
from ._transfer import transfer_features as transfer_features
from ._transfer import transfer_labels as transfer_labels
from ._uncertainty import uncertainty as uncertainty
from ._warp_image import warp_image as warp_image
from ._warp_spatialdata import warp_spatialdata as warp_spatialdata
