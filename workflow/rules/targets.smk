# Results that can be asked for by name: `snakemake maximum.h5`, `snakemake ensemble/summary.json`.
#
# Each is a rule that waits for the job that makes it. As an `output`, Snakemake would judge the file
# by its date and delete it before a rerun. `delens` judges it by its settings, and keeps it until
# the new one is whole.

for target, jobs in targets().items():

    rule:
        name:
            target
        input:
            marks_of(jobs),
