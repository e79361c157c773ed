"""Files and frames to tables of cells, cells to numbers, and results back to files."""
