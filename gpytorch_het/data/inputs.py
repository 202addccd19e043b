"""Finding which columns of a matrix belong to one input."""

from torch import Tensor


def input_slices(sites: Tensor) -> list[slice]:
    """Return the columns of each input of ``sites``, ``(n, d)``.

    Neighbouring columns of zeros and ones that have exactly one 1 in each row are the labels of one
    category. Every other column is an input of its own.
    """
    is_binary = ((sites == 0) | (sites == 1)).all(dim=0).tolist()
    slices, start = [], 0
    while start < len(is_binary):
        stop, total = start + 1, sites.new_zeros(len(sites))
        for column in range(start, len(is_binary)):
            if not is_binary[column] or (total := total + sites[:, column]).max() > 1:
                break
            if total.min() == 1:
                stop = column + 1
        slices.append(slice(start, stop))
        start = stop
    return slices
