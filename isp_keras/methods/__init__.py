"""The reconstruction methods, each of which turns a `Problem` into a `Solution`.

`base.Method` describes a method to the rest of the package, and `registry.METHODS` lists them all.
"""
