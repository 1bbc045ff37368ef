"""Monte Carlo studies, and the method of the paper as a yardstick."""

from magloc_core.studies.appendix import appendix_experiment
from magloc_core.studies.monte_carlo import Study, study_noise, study_sources

__all__ = ["Study", "appendix_experiment", "study_noise", "study_sources"]
