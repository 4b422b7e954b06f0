"""Calls of compiled parsers. Only the helper process of `files/isolation.py` imports these modules."""
