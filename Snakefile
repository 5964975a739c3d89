# snakemake --cores 2 --configfile config/demo.yaml [--config out=DIR]
# snakemake maximum.h5 --cores 2 --configfile config/demo.yaml
#
# A job makes a batch of results, so its output is a mark that the batch is done. `delens run` starts
# this same workflow. docs/cluster.md has the graph of its rules, and the ways to submit it.


include: "workflow/rules/control.smk"
include: "workflow/rules/plan.smk"


workdir: FOLDER


include: "workflow/rules/data.smk"
include: "workflow/rules/maps.smk"
include: "workflow/rules/validation.smk"
include: "workflow/rules/inference.smk"
include: "workflow/rules/large_scales.smk"
include: "workflow/rules/summaries.smk"
include: "workflow/rules/plugins.smk"
include: "workflow/rules/targets.smk"


localrules:
    all,


rule all:
    """Every result that the config asks for, and the report."""
    default_target: True
    input:
        marks_of(the_plan()["jobs"]),


onstart:
    if not (IS_SUPERVISED or IN_JOB):
        begin()
        stop_when_asked()


onsuccess:
    show_status()


onerror:
    show_status()
