# snakemake --cores 2 --configfile config/demo.yaml [--config out=DIR]
#
# `delens run` starts this same workflow. docs/cluster.md has the ways to submit it.


include: "workflow/rules/control.smk"
include: "workflow/rules/plan.smk"


workdir: FOLDER


include: "workflow/rules/jobs.smk"


localrules:
    all,


rule all:
    default_target: True
    input:
        planned_jobs(),


onstart:
    if not (IS_SUPERVISED or IN_JOB):
        begin()
        stop_when_asked()


onsuccess:
    show_status()


onerror:
    show_status()
