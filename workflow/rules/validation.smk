# Tests of the method on simulations, and of the data on their own noise.


rule ensemble:
    """A batch of simulations and their maxima."""
    input:
        earlier_jobs("ensemble"),
    output:
        touch("state/jobs/ensemble/{job}.done"),
    log:
        "logs/ensemble/{job}.log",
    threads: threads_of("ensemble")
    resources:
        **resources_of("ensemble"),
    shell:
        RUN_JOB


rule validate:
    """Exact checks of the ensemble's model and convergence."""
    input:
        earlier_jobs("validate"),
    output:
        touch("state/jobs/validate/{job}.done"),
    log:
        "logs/validate/{job}.log",
    threads: threads_of("validate")
    resources:
        **resources_of("validate"),
    shell:
        RUN_JOB


rule splits:
    """A batch of null statistics of the splits' difference, and of noise."""
    input:
        earlier_jobs("splits"),
    output:
        touch("state/jobs/splits/{job}.done"),
    log:
        "logs/splits/{job}.log",
    threads: threads_of("splits")
    resources:
        **resources_of("splits"),
    shell:
        RUN_JOB


rule studies:
    """The paper's side studies."""
    input:
        earlier_jobs("studies"),
    output:
        touch("state/jobs/studies/{job}.done"),
    log:
        "logs/studies/{job}.log",
    threads: threads_of("studies")
    resources:
        **resources_of("studies"),
    shell:
        RUN_JOB
