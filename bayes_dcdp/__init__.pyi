# What the package exports. lazy_loader reads this file, and so do editors and type checkers.

from . import models as models
from .checks.calibration import Calibration as Calibration
from .checks.calibration import calibrate as calibrate
from .checks.check import check as check
from .checks.compare import compare as compare
from .checks.loo import influence as influence
from .checks.profile import profile as profile
from .checks.ranking import compare_models as compare_models
from .core.parameters import Parameter as Parameter
from .core.policy import Policy as Policy
from .data import datasets as datasets
from .data.read import read as read
from .declare.foreseen import Foreseen as Foreseen
from .declare.heterogeneity import RandomCoefficients as RandomCoefficients
from .declare.heterogeneity import Varies as Varies
from .declare.markov import AR1 as AR1
from .declare.markov import Markov as Markov
from .declare.normal import NormalShocks as NormalShocks
from .declare.parts import Offer as Offer
from .declare.parts import Outcome as Outcome
from .declare.parts import Shock as Shock
from .declare.parts import State as State
from .declare.parts import Types as Types
from .declare.saving_parts import Bequest as Bequest
from .declare.saving_parts import Income as Income
from .engine.dynamic_model import DynamicModel as DynamicModel
from .engine.saving_model import SavingModel as SavingModel
from .errors import FitWarning as FitWarning
from .errors import InputError as InputError
from .inference.classical.estimate import Estimate as Estimate
from .inference.classical.minimum_distance import minimum_distance as minimum_distance
from .inference.classical.mle import mle as mle
from .priors.carried import JointPrior as JointPrior
from .priors.papers import paper_prior as paper_prior
from .priors.papers import paper_priors as paper_priors
from .priors.reading import load_prior as load_prior
from .report import plots as plots
from .report.html import write_report as write_report
from .report.tables import table as table
from .results.fit import Fit as Fit
from .results.loading import load as load
from .results.predictive import prior_predictive as prior_predictive
from .results.sample import sample as sample

__version__: str
