# What a user reads.


rule collect:
    """Dask reduces many results to a summary."""
    input:
        earlier_jobs("collect"),
    output:
        touch("state/jobs/collect/{job}.done"),
    log:
        "logs/collect/{job}.log",
    threads: threads_of("collect")
    resources:
        **resources_of("collect"),
    shell:
        RUN_JOB


rule report:
    """The figures and report.html."""
    input:
        earlier_jobs("report"),
    output:
        touch("state/jobs/report/{job}.done"),
    log:
        "logs/report/{job}.log",
    threads: threads_of("report")
    resources:
        **resources_of("report"),
    shell:
        RUN_JOB
