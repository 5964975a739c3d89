"""From the tasks of a run to jobs, for Snakemake or for MPI."""
