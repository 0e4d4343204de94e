"""Indexes under moves. An application declares the twin's indexes, and MongoDB stores what the old places need too.

Everything is kept in the collection's own index catalog. It therefore needs no privilege beyond those of the index
commands, is the same for every proxy, and follows the collection through `drop`, `renameCollection` and backups.
"""
