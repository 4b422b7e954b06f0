"""From measurements to a misfit: the imaging function, moments, spectrum and energy."""
