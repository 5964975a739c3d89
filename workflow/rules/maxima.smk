rule maximize:
    """A maximum of the main dataset."""
    input:
        setting("maximize", "needs"),
    output:
        touch("state/jobs/maximize/{job}.done"),
    log:
        "logs/maximize/{job}.log",
    threads: setting("maximize", "threads")
    resources:
        mem_mb=setting("maximize", "mem_mb"),
        runtime=setting("maximize", "runtime"),
    shell:
        RUN_JOB


rule ensemble:
    """A batch of simulations and their maxima."""
    input:
        setting("ensemble", "needs"),
    output:
        touch("state/jobs/ensemble/{job}.done"),
    log:
        "logs/ensemble/{job}.log",
    threads: setting("ensemble", "threads")
    resources:
        mem_mb=setting("ensemble", "mem_mb"),
        runtime=setting("ensemble", "runtime"),
    shell:
        RUN_JOB


rule r_grid:
    """Maxima of the main dataset at a batch of r values."""
    input:
        setting("r_grid", "needs"),
    output:
        touch("state/jobs/r_grid/{job}.done"),
    log:
        "logs/r_grid/{job}.log",
    threads: setting("r_grid", "threads")
    resources:
        mem_mb=setting("r_grid", "mem_mb"),
        runtime=setting("r_grid", "runtime"),
    shell:
        RUN_JOB


rule scores:
    """A batch of the scores that make the marginal posterior of r."""
    input:
        setting("scores", "needs"),
    output:
        touch("state/jobs/scores/{job}.done"),
    log:
        "logs/scores/{job}.log",
    threads: setting("scores", "threads")
    resources:
        mem_mb=setting("scores", "mem_mb"),
        runtime=setting("scores", "runtime"),
    shell:
        RUN_JOB


rule baselines:
    """Quadratic and marginal estimates of φ."""
    input:
        setting("baselines", "needs"),
    output:
        touch("state/jobs/baselines/{job}.done"),
    log:
        "logs/baselines/{job}.log",
    threads: setting("baselines", "threads")
    resources:
        mem_mb=setting("baselines", "mem_mb"),
        runtime=setting("baselines", "runtime"),
    shell:
        RUN_JOB
