rule studies:
    """The paper's side studies."""
    input:
        setting("studies", "needs"),
    output:
        touch("state/jobs/studies/{job}.done"),
    log:
        "logs/studies/{job}.log",
    threads: setting("studies", "threads")
    resources:
        mem_mb=setting("studies", "mem_mb"),
        runtime=setting("studies", "runtime"),
    shell:
        RUN_JOB


rule collect:
    """Dask reduces the ensemble, the slice or the scores to a summary."""
    input:
        setting("collect", "needs"),
    output:
        touch("state/jobs/collect/{job}.done"),
    log:
        "logs/collect/{job}.log",
    threads: setting("collect", "threads")
    resources:
        mem_mb=setting("collect", "mem_mb"),
        runtime=setting("collect", "runtime"),
    shell:
        RUN_JOB


rule report:
    """The figures and report.html."""
    input:
        setting("report", "needs"),
    output:
        touch("state/jobs/report/{job}.done"),
    log:
        "logs/report/{job}.log",
    threads: setting("report", "threads")
    resources:
        mem_mb=setting("report", "mem_mb"),
        runtime=setting("report", "runtime"),
    shell:
        RUN_JOB
