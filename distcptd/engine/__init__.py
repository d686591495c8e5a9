"""Where work runs: in this process, on Ray or on Dask."""
