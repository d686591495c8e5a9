"""Where the rows are held and the work runs: in this process, on Ray or on Dask."""
