from zigzag_codec._program import Buffer

def kernels() -> list[str]: ...
def run(
    kernel: str,
    slots: bytes,
    instructions: bytes,
    buffers: list[memoryview] | list[Buffer],
    row_bytes: int,
    mask: int,
    /,
) -> bool: ...
