"""The CRC-32 of data whose parts lie with different workers."""

import functools

_POLYNOMIAL = 0xEDB88320  # of zlib's CRC-32; the highest bit stands for the power 0
_ONE, _ONE_BYTE = 1 << 31, 1 << 23  # the polynomials 1 and x⁸


def concatenated_crc32(first: int, second: int, second_bytes: int) -> int:
    """Return the CRC-32 of two parts in a row, given that of each and the second's length."""
    return _multiply(first, _shift(second_bytes)) ^ second


@functools.cache
def _shift(length: int) -> int:
    """Return x to the power 8·length, modulo the CRC's polynomial."""
    if not length:
        return _ONE
    half = _shift(length // 2)
    return _multiply(_multiply(half, half), _ONE_BYTE if length % 2 else _ONE)


def _multiply(first: int, second: int) -> int:
    product = 0
    for power in range(32):
        if first & (_ONE >> power):
            product ^= second
        second = (second >> 1) ^ (_POLYNOMIAL * (second & 1))
    return product
