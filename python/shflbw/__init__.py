"""Shfl-BW pruning with sparse kernels. `shflbw.torch` applies them to PyTorch models."""

from importlib.metadata import version

from shflbw._errors import InputError
from shflbw._model_files import Classifier, Prediction, Translator
from shflbw._program import run

__version__ = version("shflbw")
__all__ = ["Classifier", "InputError", "Prediction", "Translator", "run"]
