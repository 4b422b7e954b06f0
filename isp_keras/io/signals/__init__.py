"""Read time signals, together with the detector positions, sample rate and sound speed that their file states.

`reader` is the entry point, and chooses the variable that holds the signals. `labels` separates the signals from the
times and coordinates stored in the same matrix, `frames` identifies their axes and reads one frame, and `timing` works
out the sample rate and the start time. `ipasc` reads the IPASC format, whose layout is fixed.
"""
