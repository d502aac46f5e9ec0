"""The signal code: plain objects that take chunks and return results.

It does no I/O and reads no clock, and its state can be saved.
"""
