# One simulation with the paper's instrument, maximized by both methods.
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
also: [other_method]
