# One rule, of the same form as ours, for each kind of job that a plugin adds.

for kind, description in kinds_of_job().items():
    if workflow.is_rule(kind):
        continue

    rule:
        name:
            kind
        input:
            earlier_jobs(kind),
        output:
            touch(f"state/jobs/{kind}/{{job}}.done"),
        log:
            f"logs/{kind}/{{job}}.log",
        threads: threads_of(kind)
        resources:
            **resources_of(kind),
        shell:
            RUN_JOB

    workflow.get_rule(kind).docstring = description
