"""One run of a method on one set of data.

`plan` resolves the user's request, and `pipeline` solves it and checks the solution. The other modules follow a long
run's progress, and store the result with its figures.
"""
