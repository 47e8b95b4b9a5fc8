"""Where the sweeps run: shards of subjects, here or on Dask workers, and the sums over them."""
