grid: {shape: [8, 10], pixel_arcmin: 20}
fields: QU
instrument: {noise_uk_arcmin: 10}
channels: {f150: {frequency_ghz: 150}, f220: {frequency_ghz: 220}}
foregrounds: {dust: {amplitude: 100}}
delensing: {simulations: 2}
