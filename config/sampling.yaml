# Samples of f, φ, r and A_phi from the full posterior, beside MUSE's estimate and the joint slice.
grid: {shape: [64, 64], pixel_arcmin: 6}
fields: QU
theory: {r: 0.05}
instrument:
  noise_uk_arcmin: 1
  ell_knee: 100
  beam_fwhm_arcmin: 3
  ell_max: 1500
seed: 1
mask: {border_deg: 0.5, holes: 3}
r_grid: [0, 0.05, 0.1, 0.2]
parameters: {fit: [r, A_phi], simulations: 50}
sampling: {parameters: [r, A_phi], chains: 4, effective_samples: 400}
