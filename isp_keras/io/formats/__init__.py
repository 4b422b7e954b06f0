"""File formats: how each is recognised, read and written.

`base` defines a `Format`; `binary`, `text` and `fresnel` implement the formats; and `registry` chooses among them.
"""
