"""A formula evaluated directly: over whole arrays in floats, and again with more care where floats leave doubt.

These routines import none of the engines, so a compiled module of algebra alone stays short.
"""
