"""File formats: how each is recognised, read and written.

`base` defines what a `Format` is, `binary` and `text` implement the formats, and `registry` chooses among them.
"""
