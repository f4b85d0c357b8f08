"""The methods that the KRCD paper compares itself with, behind the same formula interface."""

from krcd.baselines.contexts import cnf2, cnf3
from krcd.baselines.hols import ROCDResults, rocd
from krcd.baselines.interventions import cnf1
from krcd.baselines.mechanisms import MEICMResults, me_icm
from krcd.baselines.score import CNFResults

__all__ = ["CNFResults", "MEICMResults", "ROCDResults", "cnf1", "cnf2", "cnf3", "me_icm", "rocd"]
