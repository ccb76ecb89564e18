"""Section 6 of Jeong, Park and van Dyk: plasma beta-carotene in 314 patients.

    python examples/beta_carotene.py path/to/beta_carotene.csv

The data are from Nierenberg et al. (1989), published as StatLib's Plasma_Retinol. The file needs
the columns that FORMULA names. Prints Tables 4 and 5, and writes the age curve.
"""

import argparse

import pandas as pd

import aplm

# As in the paper, the three category codes enter as numbers.
FORMULA = """np.log(betacaro) ~ s(age) + lin(sex) + lin(smokestat) + s(bmi) + lin(vituse)
    + s(calories) + s(fat) + s(fiber) + s(alcohol, knots=8) + s(chol) + s(betadiet) + s(retdiet)"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv")
    parser.add_argument("--method", choices=["fast", "paper"], default="fast")
    parser.add_argument("--figure", default="beta_carotene.png")
    args = parser.parse_args()

    data = pd.read_csv(args.csv)
    model = aplm.APLM.from_formula(FORMULA, data, subset=data.betacaro > 0)
    res = model.fit(rng=0, method=args.method)
    print(res.summary())
    print("\nThe paper's coefficient intervals are wider by 1 / sigma; see docs/model.md.")
    res.plot_effect("age").savefig(args.figure, dpi=150)
    print(f"The age curve is in {args.figure}.")


if __name__ == "__main__":
    main()
