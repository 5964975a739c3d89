# A mock survey of 110 deg² in three frequencies. Paths are relative to this file.

fields: QU                  # polarization only

grid:
  pixel_arcmin: 9           # of the flat tiles: they must resolve ell_max
  shape: [96, 96]           # the largest tile. Left out, this small field would be one tile.

data:
  patches: auto             # cover all that the maps and the mask hold

mask:
  file: maps/mask.fits      # 0 on point sources

instrument:                 # what all channels share
  hits_file: maps/hits.fits # the depth is uneven
  ell_max: 1100             # HEALPix maps resolve up to 2.4 nside
  pixel_window: false       # these pixels sample the sky. Leave this out if yours average it.

channels:                   # the noise is that in T at the mean depth; Q and U have √2 times it
  f040:                     # mostly synchrotron
    bandpass_file: bandpasses/f040.txt
    data: {file: maps/f040.fits}
    instrument: {noise_uk_arcmin: 4, beam_file: beams/f040.txt}
  f150:                     # mostly CMB
    bandpass_file: bandpasses/f150.txt
    data: {file: maps/f150.fits}
    instrument: {noise_uk_arcmin: 0.7, beam_file: beams/f150.txt}
  f280:                     # mostly dust
    bandpass_file: bandpasses/f280.txt
    data: {file: maps/f280.fits}
    instrument: {noise_uk_arcmin: 8, beam_file: beams/f280.txt}

foregrounds:                # first guesses. What is not fitted below stays as it is here.
  dust: {amplitude: 5}
  synchrotron: {amplitude: 1}

tracer:                     # a map that follows the lensing
  file: tracer/cib.fits
  spectra_file: tracer/cib_spectra.txt
  ell_min: 60
  ell_max: 1000

theory:
  r: 0.03                   # a first guess
  tensor_pivot: 0.05        # r is that at this wavenumber, in 1 / Mpc, as in CAMB and Cobaya

parameters:
  fit: [r, A_dust]          # you could add beta_dust, A_sync or A_tracer
  simulations: 20           # enough for a first look; use 100 or more for a result
