"""Stored fits. `state` writes and reads the current format, which docs/saving.md describes.

Each earlier format has a frozen module that rewrites its states as those of the next.
"""
