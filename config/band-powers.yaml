# Band powers of φφ and unlensed EE, together with r and the instrument's calibration.
grid: {shape: [96, 96], pixel_arcmin: 4}
fields: QU
theory: {r: 0.01}
instrument:
  noise_uk_arcmin: 1
  ell_knee: 100
  beam_fwhm_arcmin: 3
  ell_max: 2500
seed: 1
parameters:
  fit: [r, polarization_angle_deg, polarization_gain]
  bands:
    phi: [30, 200, 400, 700, 1200]
    EE: [30, 500, 900, 1300, 1800, 2500]
  priors: {polarization_gain: [1.0, 0.01]}
  simulations: 100
