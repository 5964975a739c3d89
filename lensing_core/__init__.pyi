# The public interface. `__init__.py` reads this list.
from .api.forecasting import Forecast as Forecast
from .api.forecasting import forecast as forecast
from .api.results import Estimate as Estimate
from .api.results import Results as Results
from .api.results import open_run as open_run
from .api.running import run as run
from .errors import InputError as InputError
from .errors import NumericalError as NumericalError
from .errors import RunError as RunError
from .infer.delensing import delense as delense
from .infer.marginal import maximize_marginal as maximize_marginal
from .infer.muse.estimate import ParameterEstimate as ParameterEstimate
from .infer.muse.estimate import estimate_parameters as estimate_parameters
from .infer.quadratic import quadratic_estimate as quadratic_estimate
from .infer.sampling.sample import Samples as Samples
from .infer.sampling.sample import sample as sample
from .lensing.flow import LenseFlow as LenseFlow
from .lensing.jacobian import Jacobian as Jacobian
from .lensing.powerlens import PowerLens as PowerLens
from .model.channels.bandpass import Bandpass as Bandpass
from .model.channels.channel import Channel as Channel
from .model.channels.foregrounds import Dust as Dust
from .model.channels.foregrounds import Foregrounds as Foregrounds
from .model.channels.foregrounds import Synchrotron as Synchrotron
from .model.channels.tracer import Tracer as Tracer
from .model.datasets import Simulation as Simulation
from .model.datasets import fill_in as fill_in
from .model.datasets import simulate as simulate
from .model.instrument.filters import FourierImage as FourierImage
from .model.instrument.instrument import Instrument as Instrument
from .model.mask import make_mask as make_mask
from .model.model import Model as Model
from .model.posterior import Posterior as Posterior
from .model.spectra.theory import Theory as Theory
from .sky.fields import convergence as convergence
from .sky.fields import to_teb as to_teb
from .sky.grid import Grid as Grid
from .solve.cooling import Cooling as Cooling
from .solve.field.wiener import wiener_filter as wiener_filter
from .solve.maximize import calibrate as calibrate
from .solve.maximize import maximize as maximize
from .solve.result import Maximum as Maximum

__version__: str
__all__: list[str]
