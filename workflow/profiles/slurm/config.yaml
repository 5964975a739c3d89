# For plain `snakemake --profile`. `delens run --profile slurm` submits with sbatch itself.
executor: slurm
jobs: 100
latency-wait: 60
keep-going: true
rerun-incomplete: true
slurm-status-command: squeue  # sacct needs an accounting database
slurm-no-account: true  # Slurm then takes your default account; remove this to name another
slurm-init-seconds-before-status-checks: 10
# default-resources:
#   slurm_account: my_account
#   slurm_partition: my_partition
