"""Plans, jobs, Snakemake, MPI and Dask. It knows no analysis by name."""
