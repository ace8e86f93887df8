"""The default scheme's decisions: the safe step, the experiments and the trust region."""

from pyomo_ma.schemes.auto.scheme import Auto  # the first release's pickles look for it here

__all__ = ["Auto"]
