"""Compressed files and archives.

Start at `archives.members`, which streams whatever a file holds. `signatures` tells files apart by their names and
their first bytes, `compression` undoes one or more compressions, and `tar` walks a tar file.
"""
