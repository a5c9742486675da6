# The public interface. Editors read it, and `__init__.py` loads each name from it on first use.

from daskrecon.analysis.average import average as average
from daskrecon.analysis.derive import derive as derive
from daskrecon.analysis.flow_spectrum import flow_spectrum as flow_spectrum
from daskrecon.analysis.map_spectra import estimate_spectra as estimate_spectra
from daskrecon.analysis.member_mean import member_mean as member_mean
from daskrecon.campaign.born import born_kernels as born_kernels
from daskrecon.campaign.born import wave_model as wave_model
from daskrecon.campaign.inspection import averaging_kernels as averaging_kernels
from daskrecon.campaign.inspection import gain as gain
from daskrecon.campaign.inspection import invert_to_maps as invert_to_maps
from daskrecon.campaign.inspection import transfer_matrix as transfer_matrix
from daskrecon.campaign.measuring import measure as measure
from daskrecon.campaign.run import run_campaign as run_campaign
from daskrecon.campaign.tracking import track as track
from daskrecon.conversion.convert import convert as convert
from daskrecon.conversion.export import export_fits as export_fits
from daskrecon.errors import ClusterError as ClusterError
from daskrecon.errors import DataWarning as DataWarning
from daskrecon.errors import InputError as InputError
from daskrecon.io.save import save as save
from daskrecon.reconstruction import apply_estimator as apply_estimator
from daskrecon.reconstruction import build_estimator as build_estimator
from daskrecon.reconstruction import fit_prior as fit_prior
from daskrecon.reconstruction import reconstruct as reconstruct
from daskrecon.report import plots as plots
from daskrecon.report.cell_table import cell_table as cell_table
from daskrecon.report.mean_flow import mean_flow_table as mean_flow_table
from daskrecon.report.page import write_report as write_report
from daskrecon.synthetic.doppler import synthetic_doppler as synthetic_doppler
from daskrecon.synthetic.flows import synthetic_flow as synthetic_flow
from daskrecon.synthetic.gaussian_kernels import gaussian_kernels as gaussian_kernels
from daskrecon.synthetic.instrument import synthetic_instrument as synthetic_instrument
from daskrecon.synthetic.maps import synthetic_maps as synthetic_maps

__version__: str
