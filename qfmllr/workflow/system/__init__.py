"""A model with its front end, lexicon, graph and prior: found, checked, opened and written."""

from qfmllr.workflow.system.opening import find_system, open_system
from qfmllr.workflow.system.options import SystemOptions
from qfmllr.workflow.system.system import System

__all__ = ["System", "SystemOptions", "find_system", "open_system"]
