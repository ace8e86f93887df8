"""Look inside a campaign."""

from pyomo_ma.campaign.campaign import advisor_of, loop_of


def context_of(campaign):
    return advisor_of(loop_of(campaign)).context


def estimate_of(campaign):
    return advisor_of(loop_of(campaign)).estimate
