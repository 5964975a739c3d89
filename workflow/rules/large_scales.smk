# The second stage: r from the large scales, on the sphere.


rule sphere:
    """One channel's maps, without their small scales."""
    input:
        earlier_jobs("sphere"),
    output:
        touch("state/jobs/sphere/{job}.done"),
    log:
        "logs/sphere/{job}.log",
    threads: threads_of("sphere")
    resources:
        **resources_of("sphere"),
    shell:
        RUN_JOB


rule templates:
    """A batch of the tiles' templates for the large scales."""
    input:
        earlier_jobs("templates"),
    output:
        touch("state/jobs/templates/{job}.done"),
    log:
        "logs/templates/{job}.log",
    threads: threads_of("templates")
    resources:
        **resources_of("templates"),
    shell:
        RUN_JOB


rule stitch:
    """The template on the sphere, and what it leaves."""
    input:
        earlier_jobs("stitch"),
    output:
        touch("state/jobs/stitch/{job}.done"),
    log:
        "logs/stitch/{job}.log",
    threads: threads_of("stitch")
    resources:
        **resources_of("stitch"),
    shell:
        RUN_JOB


rule large_scales:
    """A batch of the solves of the large scales."""
    input:
        earlier_jobs("large_scales"),
    output:
        touch("state/jobs/large_scales/{job}.done"),
    log:
        "logs/large_scales/{job}.log",
    threads: threads_of("large_scales")
    resources:
        **resources_of("large_scales"),
    shell:
        RUN_JOB


rule steps:
    """The estimate from the solves of the large scales."""
    input:
        earlier_jobs("steps"),
    output:
        touch("state/jobs/steps/{job}.done"),
    log:
        "logs/steps/{job}.log",
    threads: threads_of("steps")
    resources:
        **resources_of("steps"),
    shell:
        RUN_JOB
