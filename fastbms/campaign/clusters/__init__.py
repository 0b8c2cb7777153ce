"""Where tasks run: in this process, on local workers, on a Dask scheduler or through a batch queue."""
