"""Sizes past which a file is refused from its header, before anything is allocated."""

from daskrecon.errors import InputError

MAX_PIXELS = 8192  # along each side
MAX_TARGET_DEPTHS = 128
MAX_DEPTHS = 2048
MAX_MEMBERS = 1_000_000
MAX_KERNEL_VALUES = 2**30


def check_size(size: int, limit: int, what: str, source: object) -> None:
    if size > limit:
        raise InputError(
            source, f"it has {size:,} {what}, over the limit of {limit:,}", "Cut or thin it, or split it."
        )
