"""Reading and writing: measurement files, sinograms, run folders and exports."""
