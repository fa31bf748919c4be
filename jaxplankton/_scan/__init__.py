"""One function at many parameter values: tiles, threads and devices, the store, Dask."""
