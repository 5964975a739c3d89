# From the data to r, band powers and other parameters.


rule parameters:
    """A batch of the scores that make the joint estimate."""
    input:
        earlier_jobs("parameters"),
    output:
        touch("state/jobs/parameters/{job}.done"),
    log:
        "logs/parameters/{job}.log",
    threads: threads_of("parameters")
    resources:
        **resources_of("parameters"),
    shell:
        RUN_JOB


rule windows:
    """How the band powers respond to each ℓ."""
    input:
        earlier_jobs("windows"),
    output:
        touch("state/jobs/windows/{job}.done"),
    log:
        "logs/windows/{job}.log",
    threads: threads_of("windows")
    resources:
        **resources_of("windows"),
    shell:
        RUN_JOB


rule scores:
    """A batch of the scores that make the marginal posterior of r."""
    input:
        earlier_jobs("scores"),
    output:
        touch("state/jobs/scores/{job}.done"),
    log:
        "logs/scores/{job}.log",
    threads: threads_of("scores")
    resources:
        **resources_of("scores"),
    shell:
        RUN_JOB


rule r_grid:
    """Maxima of the main data at a batch of values of r."""
    input:
        earlier_jobs("r_grid"),
    output:
        touch("state/jobs/r_grid/{job}.done"),
    log:
        "logs/r_grid/{job}.log",
    threads: threads_of("r_grid")
    resources:
        **resources_of("r_grid"),
    shell:
        RUN_JOB


rule chains:
    """One segment of one chain."""
    input:
        earlier_jobs("chains"),
    output:
        touch("state/jobs/chains/{job}.done"),
    log:
        "logs/chains/{job}.log",
    threads: threads_of("chains")
    resources:
        **resources_of("chains"),
    shell:
        RUN_JOB
