fields: QU
theory: {r: 0.05}
instrument: {noise_uk_arcmin: 1, beam_fwhm_arcmin: 30}
r_grid: [0.05, 0.1]
r_posterior: {simulations: 3}
ensemble: {size: 1}
data: {file: a.fits, pad_deg: 0.5}
