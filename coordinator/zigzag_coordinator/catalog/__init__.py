"""The catalog: buckets, objects, segments, placement, nodes and keys, on SQLite or PostgreSQL.

Each module holds plain, blocking functions on one subject. `Catalog.read` and `Catalog.write` run them in threads.
"""
