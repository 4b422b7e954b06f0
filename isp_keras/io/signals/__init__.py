"""Read time signals, together with the detector positions, sample rate and sound speed that their file states.

`reader` is the entry point, and chooses the variable that holds the signals. `labels` separates the signals from the
times and coordinates stored in the same matrix, and `channels` gathers and sorts numbered channels. `recording`
identifies the axes and finds the detectors, with `grids` for raster scans and k-Wave's masks. `frames` reads one frame,
`timing` works out the sample rate and the start time, and `unused` warns about variables that were ignored.
`ipasc` reads the IPASC format, whose layout is fixed.
"""
