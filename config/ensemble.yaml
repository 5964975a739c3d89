# The paper's χ² validation: 500 simulations with a border mask.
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
ensemble: {size: 500}
