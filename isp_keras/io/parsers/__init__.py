"""The code that calls compiled third-party parsers, which a damaged file can crash.

The rest of the package never imports these modules. It passes their functions' dotted names, as strings, to
`sandbox.run_sandboxed`, so search for those strings when you rename one. Whatever the functions return is sent between
processes, and must be picklable.
"""
