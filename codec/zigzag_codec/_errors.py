"""What the codec raises."""


class CodecError(Exception):
    """Root of every failure of the codec."""


class InvalidArgumentError(CodecError, ValueError):
    """A call was refused before it wrote anything."""


class MaskCollisionError(CodecError):
    """A data word is the mask's complement, the one value that parity cannot tell from the mask itself."""

    # No mask in the message: whoever knows the mask can write data that collides with it.
    def __init__(self, message: str = "A data word collides with the mask. Encode again with a new mask.") -> None:
        super().__init__(message)
