# The first 100 simulations of the ensemble preset, by the paper's Algorithm 1.
grid: {shape: [128, 128], pixel_arcmin: 3}
fields: QU
theory: {r: 0.05}
instrument:
  noise_uk_arcmin: 1
  ell_knee: 100
  alpha_knee: 3
  beam_fwhm_arcmin: 3
  ell_max: 3000
seed: 1
mask: {border_deg: 0.5}
maximizer: {method: coordinate, iterations: 50}
ensemble: {size: 100}
