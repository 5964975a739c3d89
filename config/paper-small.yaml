# The paper preset in miniature.
grid: {shape: [48, 48], pixel_arcmin: 3}
fields: QU
theory: {r: 0.05}
instrument:
  noise_uk_arcmin: 1
  ell_knee: 100
  alpha_knee: 3
  beam_fwhm_arcmin: 3
  ell_max: 3000
seed: 1
mask: {border_deg: 0.2}
ensemble: {size: 8}
r_grid: [0, 0.01, 0.05, 0.15]
studies: {determinant_sizes: [8, 16], determinant_samples: 5, pixelization_size: 16}
parts:
  unmasked:
    fields: TQU
    mask: null
    maximizer: {method: coordinate, iterations: 50}
    also: [other_method]
  masked:
    fields: TQU
    mask: {border_deg: 0.2, holes: 2}
    also: [true_start]
