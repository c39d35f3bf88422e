"""What the pole and the station agree on: the survey format, frames and errors. Needs only numpy."""

from stemwalk_shared.errors import InputError, StemwalkError
from stemwalk_shared.survey_reader import read_survey
from stemwalk_shared.survey_writer import SurveyWriter

__all__ = ["InputError", "StemwalkError", "SurveyWriter", "read_survey"]
