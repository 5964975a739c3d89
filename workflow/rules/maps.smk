# From the data to maps of the lensing potential φ and of the delensed sky.


rule calibrate:
    """The cooling weights of Algorithm 1, for a mask and r."""
    input:
        earlier_jobs("calibrate"),
    output:
        touch("state/jobs/calibrate/{job}.done"),
    log:
        "logs/calibrate/{job}.log",
    threads: threads_of("calibrate")
    resources:
        **resources_of("calibrate"),
    shell:
        RUN_JOB


rule maximize:
    """The fits of the main data, and of a few simulations like them."""
    input:
        earlier_jobs("maximize"),
    output:
        touch("state/jobs/maximize/{job}.done"),
    log:
        "logs/maximize/{job}.log",
    threads: threads_of("maximize")
    resources:
        **resources_of("maximize"),
    shell:
        RUN_JOB


rule baselines:
    """Quadratic and marginal estimates of φ."""
    input:
        earlier_jobs("baselines"),
    output:
        touch("state/jobs/baselines/{job}.done"),
    log:
        "logs/baselines/{job}.log",
    threads: threads_of("baselines")
    resources:
        **resources_of("baselines"),
    shell:
        RUN_JOB


rule mocks:
    """The maps of a batch of the survey's own mocks."""
    input:
        earlier_jobs("mocks"),
    output:
        touch("state/jobs/mocks/{job}.done"),
    log:
        "logs/mocks/{job}.log",
    threads: threads_of("mocks")
    resources:
        **resources_of("mocks"),
    shell:
        RUN_JOB
