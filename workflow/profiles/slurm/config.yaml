# Copy this folder to name your account or partition, and pass the copy as --profile.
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
