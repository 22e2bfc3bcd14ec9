"""What only kept results of version 1 need."""

import numpy as np

from napari_cfm.stains.location import Location


def location_of(nuclear: np.ndarray, ring: np.ndarray) -> Location:
    """They did not store where the stain lies, and told it from the cells in this way."""
    lies_around = (ring > 0.15) & (ring > nuclear)
    within = np.count_nonzero((nuclear > 0.2) & ~lies_around)
    return "nucleus" if lies_around.sum() <= max(within, 0.04 * len(ring), 2) else "cytoplasm"
