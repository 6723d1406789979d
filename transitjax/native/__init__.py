"""Making XLA's CPU code fast for loops over small arrays. Nothing here changes what a program computes."""

from transitjax.native.pieces import in_pieces, jit

__all__ = ["in_pieces", "jit"]
