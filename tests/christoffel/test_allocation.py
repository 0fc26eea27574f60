"""The kernels' own `empty`, `zeros` and `flat_view` against NumPy's."""

import numba
import numpy as np
import pytest

from typicality.christoffel.kernels.allocation import empty, flat_view, zeros


@numba.njit
def allocate(length):
    return zeros(length), zeros((2, length, np.uint8(3)), np.float32), empty((length, 5), np.bool_)


@pytest.mark.parametrize("length", [0, 1, 1000])
def test_arrays_are_laid_out_as_numpys(length):
    line, cube, flags = allocate(length)
    np.testing.assert_array_equal(line, np.zeros(length), strict=True)
    np.testing.assert_array_equal(cube, np.zeros((2, length, 3), np.float32), strict=True)
    assert (flags.shape, flags.dtype) == ((length, 5), bool)
    assert cube.flags.c_contiguous and flags.flags.c_contiguous


@pytest.mark.parametrize(("length", "error"), [(-1, ValueError), (2**61, ValueError), (2**58, MemoryError)])
def test_an_impossible_length_is_refused(length, error):
    with pytest.raises(error):
        allocate(length)


def test_a_view_shares_its_arrays_memory_and_keeps_it_alive():
    @numba.njit
    def pairs():
        array = zeros((3, 4), np.uint16)
        view = flat_view(array, np.uint32)
        array[2, 2:] = 1
        return view

    assert pairs().tolist() == [0, 0, 0, 0, 0, 0x10001]
