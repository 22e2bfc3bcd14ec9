"""VLFeat's SIFT through ctypes: the tests' oracle and the benchmarks' baseline, never used at run time."""

import ctypes
import ctypes.util
from functools import cache

import numpy as np


class _Keypoint(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in ("o", "ix", "iy", "level")] + [
        (name, ctypes.c_float) for name in ("x", "y", "s", "sigma")
    ]


@cache
def library() -> ctypes.CDLL | None:
    """None where Debian's libvlfeat-dev is not installed."""
    name = ctypes.util.find_library("vl")
    if name is None:
        return None
    vl = ctypes.CDLL(name)
    pointer, number = ctypes.c_void_p, ctypes.c_double
    vl.vl_sift_new.restype = pointer
    vl.vl_sift_delete.argtypes = [pointer]
    vl.vl_sift_process_first_octave.argtypes = [pointer, pointer]
    vl.vl_sift_keypoint_init.argtypes = [pointer, pointer, number, number, number]
    vl.vl_sift_calc_keypoint_orientations.argtypes = [pointer, pointer, pointer]
    vl.vl_sift_calc_keypoint_descriptor.argtypes = [pointer, pointer, pointer, number]
    return vl


def sift(
    channel: np.ndarray, points: np.ndarray, scales: tuple[float, ...], angles: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(scales, points, 128) descriptors and the (scales, points, 4) orientations found, NaN beyond them.

    Descriptors are taken at `angles` if given, else at the first orientation found.
    """
    vl = library()
    if vl is None:
        raise SystemExit("VLFeat is missing: install libvlfeat-dev.")
    image = np.ascontiguousarray(channel, np.float32)
    descriptors = np.zeros((len(scales), len(points), 128), np.float32)
    found = np.full((len(scales), len(points), 4), np.nan)
    pyramid = vl.vl_sift_new(image.shape[1], image.shape[0], 1, 3, 0)
    vl.vl_sift_process_first_octave(pyramid, image.ctypes.data)
    keypoint, peaks = ctypes.byref(_Keypoint()), (ctypes.c_double * 4)()
    address = descriptors.ctypes.data
    for level, scale in enumerate(scales):
        for index, (row, column) in enumerate(points.tolist()):
            vl.vl_sift_keypoint_init(pyramid, keypoint, column, row, scale)
            count = vl.vl_sift_calc_keypoint_orientations(pyramid, peaks, keypoint)
            found[level, index, :count] = peaks[:count]
            angle = (peaks[0] if count else 0.0) if angles is None else float(angles[index])
            vl.vl_sift_calc_keypoint_descriptor(pyramid, address, keypoint, angle)
            address += 128 * 4
    vl.vl_sift_delete(pyramid)
    return descriptors, found
