"""Which district measures go with the pass rate in California's 1998 mathematics test?

Prints the summary and writes the curves to effects.png. The data ship with statsmodels.
"""

import statsmodels.api as sm

import aplm

data = sm.datasets.star98.load_pandas().data
data["passed"] = 100 * data.NABOVE / (data.NABOVE + data.NBELOW)

formula = "passed ~ s(LOWINC) + s(PERMINTE) + s(PTRATIO) + s(AVSALK) + s(PCTAF) + lin(PCTYRRND)"
res = aplm.APLM.from_formula(formula, data).fit(rng=0)
print(res.summary())

res.plot_effects().savefig("effects.png", dpi=150)
print("\nThe curves are in effects.png.")
