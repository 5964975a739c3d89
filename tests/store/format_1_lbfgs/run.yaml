grid: {shape: [8, 10], pixel_arcmin: 20}
fields: QU
theory: {r: 0.05}
instrument: {noise_uk_arcmin: 1}
mask: {border_deg: 0.3}
also: [marginal]
mean_field: {marginal_simulations: 2}
ensemble: {size: 2}
parameters: {fit: [A_phi], priors: {A_phi: [1, 0.2]}, simulations: 4, iterations: 2}
