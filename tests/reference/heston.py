"""Prices in Heston's model: European ones by Fourier inversion, and American ones by QuantLib."""

import numpy as np
import QuantLib as ql
from scipy.integrate import quad

TODAY = ql.Date(4, 1, 2027)


def characteristic(market, T, u):
    """E exp(iu log(S_T / F)) for the forward F, in the form whose logarithm keeps its branch."""
    b = market.kappa - 1j * u * market.rho * market.xi
    d = np.sqrt(b**2 + market.xi**2 * (u**2 + 1j * u))
    g, decay = (b - d) / (b + d), np.exp(-d * T)
    level = market.kappa * market.theta * ((b - d) * T - 2 * np.log((1 - g * decay) / (1 - g)))
    return np.exp((level + market.v0 * (b - d) * (1 - decay) / (1 - g * decay)) / market.xi**2)


def european(market, T, S, strike, sign, digital=False):
    """A call for `sign` = 1, and a put for -1. A digital pays 1. The path is Im u = -1/2."""
    forward = S * np.exp((market.rate - market.dividend) * T)
    scale = 1 / np.sqrt(market.v0 * T)

    def integrand(s):
        u = scale * s
        wave = (forward / strike) ** (1j * u) * characteristic(market, T, u - 0.5j)
        return scale * (wave / (0.5 + 1j * u if digital else u**2 + 0.25)).real / np.pi

    integral = quad(integrand, 0, np.inf, epsabs=1e-10, limit=2000)[0]
    if digital:
        above = np.sqrt(forward / strike) * integral
        value = above if sign > 0 else 1 - above
    else:
        value = (forward if sign > 0 else strike) - np.sqrt(forward * strike) * integral
    return np.exp(-market.rate * T) * value


def model(market, spot, T=1.0):
    """QuantLib's model, in which the time T takes 360 days."""
    ql.Settings.instance().evaluationDate = TODAY
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, T * level, ql.Actual360()))
        for level in (market.rate, market.dividend)
    )
    parameters = *(T * p for p in (market.v0, market.kappa, market.theta, market.xi)), market.rho
    return ql.HestonModel(
        ql.HestonProcess(rate, dividend, ql.QuoteHandle(ql.SimpleQuote(spot)), *parameters)
    )


def american(market, T, S, strike, sign):
    """The European price plus the premium of early exercise, extrapolated in the steps."""

    def differences(exercise, steps):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(sign, strike), exercise)
        option.setPricingEngine(ql.FdHestonVanillaEngine(model(market, S, T), steps, 400, 50, 2))
        return option.NPV()

    early, end = ql.AmericanExercise(TODAY, TODAY + 360), ql.EuropeanExercise(TODAY + 360)
    coarse, fine = (differences(early, steps) - differences(end, steps) for steps in (200, 400))
    return european(market, T, S, strike, sign) + 2 * fine - coarse
