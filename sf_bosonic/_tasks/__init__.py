"""What studies, sweeps and searches share: worker processes, result files, grids and tables."""
