grid: {shape: [20, 20], pixel_arcmin: 30}
fields: QU
theory: {r: 0.05}
instrument: {noise_uk_arcmin: 5, beam_fwhm_arcmin: 30, ell_max: 300, pixel_window: false}
data: {file: sky.fits, patches: auto}
tracer: {file: tracer.fits, spectra_file: tracer.txt, ell_min: 40, ell_max: 300}
