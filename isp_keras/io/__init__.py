"""Reading and writing: measurement files, sinograms, results and exports."""
