rule spectra:
    """The theory spectra in use."""
    input:
        setting("spectra", "needs"),
    output:
        touch("state/jobs/spectra/{job}.done"),
    log:
        "logs/spectra/{job}.log",
    threads: setting("spectra", "threads")
    resources:
        mem_mb=setting("spectra", "mem_mb"),
        runtime=setting("spectra", "runtime"),
    shell:
        RUN_JOB


rule simulate:
    """The main dataset: simulation 0, or the observed map with its fill-in."""
    input:
        setting("simulate", "needs"),
    output:
        touch("state/jobs/simulate/{job}.done"),
    log:
        "logs/simulate/{job}.log",
    threads: setting("simulate", "threads")
    resources:
        mem_mb=setting("simulate", "mem_mb"),
        runtime=setting("simulate", "runtime"),
    shell:
        RUN_JOB


rule calibrate:
    """The cooling weights of Algorithm 1, for this mask and each r."""
    input:
        setting("calibrate", "needs"),
    output:
        touch("state/jobs/calibrate/{job}.done"),
    log:
        "logs/calibrate/{job}.log",
    threads: setting("calibrate", "threads")
    resources:
        mem_mb=setting("calibrate", "mem_mb"),
        runtime=setting("calibrate", "runtime"),
    shell:
        RUN_JOB
