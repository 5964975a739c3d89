"""The papers whose methods a run has used."""

from collections.abc import Iterator

from lensing_core.config.schema import Config


def papers_of(config: Config) -> Iterator[tuple[str, str, str]]:
    """Yield the authors, the arXiv number and the method of each, for a `config`."""
    estimates = [section for section in (config.parameters, config.large_scales) if section]
    if config.all_channels:
        yield "Millea, Anderes & Wandelt 2017", "1708.06753", "the joint maximum, and LenseFlow"
    if estimates or config.r_posterior:
        yield "Millea & Seljak 2021", "2112.09354", "estimates from scores and simulations"
    if config.foregrounds:
        yield "BICEP2/Keck Array 2018", "1810.05216", "the model of dust and synchrotron"
    if any(section.bands.model_dump(exclude_none=True) for section in estimates):
        yield "Hamimeche & Lewis 2008", "0801.0554", "the likelihood of the band powers"
    if config.theory.camb:
        yield "Lewis, Challinor & Lasenby 2000", "astro-ph/9911177", "the spectra, by CAMB"
    if config.large_scales or config.is_tiled:
        yield "Reinecke & Seljebotn 2013", "1303.4945", "the harmonic transforms of ducc0"
