grid: {shape: [16, 16], pixel_arcmin: 15}
fields: QU
theory: {r: 0.05}
instrument: {noise_uk_arcmin: 1, ell_knee: 100, beam_fwhm_arcmin: 3, ell_max: 3000}
parameters: {fit: [r, A_phi], simulations: 6, iterations: 1}
sampling: {chains: 2, max_gradients: 1300}
