fields: QU
theory:
  r: 0.1
delensing:
  simulations: 0
channels:
  wide:
    use:
    - large_scales
    data:
      file: sky.fits
    instrument:
      noise_uk_arcmin: 4.0
      beam_fwhm_arcmin: 500.0
      pixel_window: false
  patch:
    use:
    - lensing
    data:
      file: patch.fits
      periodic: true
    instrument:
      noise_uk_arcmin: 1
      ell_knee: 100
      beam_fwhm_arcmin: 3
      ell_max: 1700
large_scales:
  ell_min: 2
  ell_max: 32
  simulations: 4
  iterations: 1
  whole_simulations: 2
frequency_ghz: 150
foregrounds:
  dust: {}
blind: true
