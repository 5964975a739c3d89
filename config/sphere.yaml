# r from the large scales, on the sphere: three simulated bands on 1,000 deg², with dust.
# No channel serves lensing, so there are no tiles and no delensing.
fields: QU
use: [large_scales]
grid: {shape: [64, 64], pixel_arcmin: 30}
theory: {r: 0.01}
instrument: {ell_knee: 30}
channels:
  f095: {frequency_ghz: 95, instrument: {noise_uk_arcmin: 2, beam_fwhm_arcmin: 90}}
  f150: {frequency_ghz: 150, instrument: {noise_uk_arcmin: 2, beam_fwhm_arcmin: 75}}
  f220: {frequency_ghz: 220, instrument: {noise_uk_arcmin: 5, beam_fwhm_arcmin: 75}}
foregrounds:
  dust: {}
large_scales:
  ell_max: 150
  fit: [r, A_lens, A_dust, beta_dust]
  priors: {A_lens: [1, 0.03], beta_dust: [1.59, 0.11]}
  simulations: 24
