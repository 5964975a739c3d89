# A mock survey of 300 deg². Four small telescopes measure the large scales, and a large one the
# lensing. Paths are relative to this file.

fields: QU                  # polarization only

instrument:                 # what the channels share, unless they say otherwise
  hits_file: small/hits.fits  # the depth is uneven
  pixel_window: false       # these pixels sample the sky. Leave this out if yours average it.
  observation_matrix:       # each scan has lost a cubic
    file: small/observation_matrix.npz
    ordering: ring

# The noise is that in T at the mean depth; Q and U have √2 times it. With splits it is only a
# guess, since they cancel the noise and also measure it.
channels:
  f040:                     # mostly synchrotron
    bandpass_file: bandpasses/f040.txt
    instrument: {noise_uk_arcmin: 6, beam_fwhm_arcmin: 90}
    data:
      splits: [small/f040_0.fits, small/f040_1.fits, small/f040_2.fits, small/f040_3.fits]
  f095:
    bandpass_file: bandpasses/f095.txt
    instrument: {noise_uk_arcmin: 1, beam_fwhm_arcmin: 75}
    data:
      splits: [small/f095_0.fits, small/f095_1.fits, small/f095_2.fits, small/f095_3.fits]
  f150:
    bandpass_file: bandpasses/f150.txt
    instrument: {noise_uk_arcmin: 1, beam_fwhm_arcmin: 70}
    data:
      splits: [small/f150_0.fits, small/f150_1.fits, small/f150_2.fits, small/f150_3.fits]
  f280:                     # mostly dust
    bandpass_file: bandpasses/f280.txt
    instrument: {noise_uk_arcmin: 4, beam_fwhm_arcmin: 65}
    data:
      splits: [small/f280_0.fits, small/f280_1.fits, small/f280_2.fits, small/f280_3.fits]
  large:
    use: [lensing]
    bandpass_file: bandpasses/f150.txt
    instrument:
      noise_uk_arcmin: 1
      beam_file: large/beam.txt
      hits_file: large/hits.fits
      observation_matrix: null
      ell_max: 1100         # HEALPix maps resolve up to 2.4 nside
    mask: {file: large/mask.fits}  # 0 on point sources
    data:
      file: large/map.fits
      patches: auto         # flat tiles cover all that the map and the mask hold
    grid: {pixel_arcmin: 7} # of the tiles: they must resolve ell_max

foregrounds:                # first guesses. What is not fitted below stays as it is here.
  dust: {amplitude: 5}
  synchrotron: {amplitude: 1}

tracer:                     # a map that follows the lensing
  file: tracer/cib.fits
  spectra_file: tracer/cib_spectra.txt
  ell_min: 60
  ell_max: 1000

theory:
  r: 0.01                   # a first guess
  tensor_pivot: 0.05        # r is that at this wavenumber, in 1 / Mpc, as in CAMB and Cobaya

large_scales:
  ell_max: 200
  fit: [r, A_dust, beta_dust, beta_variance_dust, A_sync]
  priors:                   # mean and σ: so small a field hardly measures how the colour varies
    beta_variance_dust: [0, 0.02]
  simulations: 24           # enough for a first look; use 100 or more for a result
  whole_simulations: 6
