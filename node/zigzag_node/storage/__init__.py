"""What a node keeps on its disk. Everything here blocks, so it runs in worker threads."""
