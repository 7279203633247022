"""The coordinator: it keeps the catalog, codes objects onto the nodes, and decides what to repair."""
