"""Sources made of a few parts with polynomial faces, and the search for the one that fits. It serves `levelset`."""
