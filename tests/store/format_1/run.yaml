grid: {shape: [8, 10], pixel_arcmin: 20}
fields: QU
theory: {r: 0.05}
instrument: {noise_uk_arcmin: 1}
mask: {border_deg: 0.3}
maximizer: {method: coordinate, iterations: 3}
also: [quadratic]
mean_field: {quadratic_simulations: 2}
ensemble: {size: 1}
r_grid: [0.05, 0.1]
r_posterior: {simulations: 3}
