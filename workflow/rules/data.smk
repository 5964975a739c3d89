# The theory and the data, which every other rule starts from.


rule spectra:
    """The theory spectra in use."""
    input:
        earlier_jobs("spectra"),
    output:
        touch("state/jobs/spectra/{job}.done"),
    log:
        "logs/spectra/{job}.log",
    threads: threads_of("spectra")
    resources:
        **resources_of("spectra"),
    shell:
        RUN_JOB


rule simulate:
    """The main data: simulation 0, or a map with its fill-in."""
    input:
        earlier_jobs("simulate"),
    output:
        touch("state/jobs/simulate/{job}.done"),
    log:
        "logs/simulate/{job}.log",
    threads: threads_of("simulate")
    resources:
        **resources_of("simulate"),
    shell:
        RUN_JOB


rule compare:
    """Spectra of the data, the survey's own simulations and the model."""
    input:
        earlier_jobs("compare"),
    output:
        touch("state/jobs/compare/{job}.done"),
    log:
        "logs/compare/{job}.log",
    threads: threads_of("compare")
    resources:
        **resources_of("compare"),
    shell:
        RUN_JOB
