# Three bands with dust and synchrotron, and r from all of them at once. See docs/foregrounds.md.
grid: {shape: [96, 96], pixel_arcmin: 5}
fields: QU
theory: {r: 0.01}
instrument: {beam_fwhm_arcmin: 5, ell_max: 2000}
mask: {border_deg: 0.5}
channels:
  f095: {frequency_ghz: 95, instrument: {noise_uk_arcmin: 1.5}}
  f150: {frequency_ghz: 150, instrument: {noise_uk_arcmin: 1.4}}
  f220: {frequency_ghz: 220, instrument: {noise_uk_arcmin: 5}}
foregrounds: {dust: {}, synchrotron: {}}
maximizer: {mean_field: remove, lensing: interpolation}
parameters:
  fit: [r, A_dust, beta_dust]
  priors: {beta_dust: [1.59, 0.11]}
  simulations: 40
