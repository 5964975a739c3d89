# All of Millea, Anderes & Wandelt (2017). The ensemble and the slice are at 128².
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
r_grid: [0, 0.001, 0.003, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.075, 0.09, 0.105, 0.12, 0.135, 0.15]
studies: {determinant_sizes: [8, 16, 32, 64], determinant_samples: 20, pixelization_size: 64}
parts:
  unmasked:
    grid: {shape: [512, 512]}
    fields: TQU
    mask: null
    maximizer: {method: coordinate, iterations: 50}
    also: [other_method]
  masked:
    grid: {shape: [512, 512]}
    fields: TQU
    mask: {border_deg: 2, holes: 100}
  restart:  # the check from the true φ, on a quarter of the area
    grid: {shape: [256, 256]}
    fields: TQU
    mask: {border_deg: 1, holes: 25}
    also: [true_start]
