"""From bytes to block scores to a Mask."""

from gzattn.masks.build import build_mask, mask_from_data, mask_from_scores
from gzattn.masks.config import MaskConfig
from gzattn.masks.mask import Mask
from gzattn.masks.methods import METHODS

__all__ = ["METHODS", "Mask", "MaskConfig", "build_mask", "mask_from_data", "mask_from_scores"]
