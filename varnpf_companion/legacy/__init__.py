"""Frozen: what only programs and notebooks written for release 0.1 need.

Nothing new may import from this folder. Its one living file is `paths`, the table of old imports.
"""
