"""Array lengths. Each length compiles anew, so sizes are rounded up to a few buckets."""

from pcsg_jax.device.pool import on_accelerator

ROW_UNIT = 128  # every padded length is a multiple
_FIRST_BUCKET = 256
_BUCKET_RATIO = 4
_MANY_COLUMNS = 1 << 14
_NARROW_ROW_BYTES = 512
_MOST_BYTES_IN_WIDE_BUCKETS = 16 << 20


def padded_rows(episodes: int, row_bytes: float) -> int:
    """The array length for a number of episodes.

    A CPU skips the spare rows, which then cost only memory, so its buckets are wide. They are
    narrower for a design so large that memory matters more than compilation.

    >>> [padded_rows(episodes, row_bytes=60) for episodes in (10, 1000, 1100)]
    [1024, 1024, 4096]
    >>> [padded_rows(episodes, row_bytes=40_000) for episodes in (10, 300, 1100)]
    [256, 384, 1536]
    """
    if on_accelerator():  # which works on all rows
        return bucket_size(episodes, ROW_UNIT // 2)
    rows = _FIRST_BUCKET * (_BUCKET_RATIO if row_bytes <= _NARROW_ROW_BYTES else 1)
    while rows < episodes:
        rows *= _BUCKET_RATIO
    return (
        rows if rows * row_bytes <= _MOST_BYTES_IN_WIDE_BUCKETS else bucket_size(episodes, ROW_UNIT)
    )


def bucket_size(count: int, least: int) -> int:
    """A power of two, or from 384 on three quarters of one.

    >>> [bucket_size(count, least=64) for count in (10, 100, 200, 300, 400, 700)]
    [64, 128, 256, 384, 512, 768]
    """
    power = max(least, 1 << (count - 1).bit_length())
    between = 3 * power // 4
    return between if power > _FIRST_BUCKET and count <= between else power


def support_capacity(size: int, columns: int = 0) -> int:
    """A static capacity for a support of this size, so that a sweep over K compiles little.

    It is tighter where each slot holds a row of very many `columns`.

    >>> [support_capacity(size) for size in (1, 8, 9, 64, 65, 300)]
    [8, 8, 64, 64, 128, 512]
    """
    power = max(8, 1 << (size - 1).bit_length())
    return power if size <= 8 or columns >= _MANY_COLUMNS or on_accelerator() else max(64, power)
