# One rule for each kind of job that the plan has: simulate, calibrate, maximize, ensemble, collect,
# report, and so on. The analyses in lensing_core/analyses name them.

for kind, description in kinds_of_job().items():

    rule:
        name:
            kind
        input:
            setting(kind, "needs"),
        output:
            touch(f"state/jobs/{kind}/{{job}}.done"),
        log:
            f"logs/{kind}/{{job}}.log",
        threads: setting(kind, "threads")
        resources:
            mem_mb=request(kind, "mem_mb"),
            runtime=request(kind, "runtime"),
            **read("state/plan.json").get("resources", {}),
        shell:
            RUN_JOB

    workflow.get_rule(kind).docstring = description
