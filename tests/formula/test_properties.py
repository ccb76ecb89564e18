"""Seeded properties: what must not matter, and that no formula text can crash."""

import contextlib
import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import aplm
from tests.helpers import assert_probabilities_agree, sample_frame

TERMS = ["s(x)", "s(u, knots=6)", "s(noise)", "z", "g"]
DATA = sample_frame(80).assign(w=np.linspace(0.5, 2, 80))
DATA["y"] += np.random.default_rng(1).normal(0, 1.5, 80)  # So that the probabilities are in doubt.
scales = st.builds(
    lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.floats(-9, 9)
)


@settings(max_examples=15)
@given(
    rows=st.permutations(range(80)),
    terms=st.permutations(TERMS),
    units=st.tuples(*[st.tuples(scales, st.floats(-1e6, 1e6))] * 4),
    weight=scales,
)
def test_order_units_origin_and_the_scale_of_the_weights_dont_matter(rows, terms, units, weight):
    changed = DATA.assign(w=DATA.w * abs(weight)).iloc[rows]
    for name, (scale, origin) in zip("yxuz", units, strict=True):
        changed[name] = (changed[name] + origin) * scale
    expected = aplm.aplm("y ~ " + " + ".join(TERMS), DATA, weights="w").fit(rng=0)
    found = aplm.aplm("y ~ " + " + ".join(terms), changed, weights="w").fit(rng=1)
    assert_probabilities_agree(expected, found)


PIECES = [
    *"xuzyg.+-*:/(),~01`'\"[]=|^#\\ \n",
    "s(",
    "lin(",
    "I(",
    "C(",
    "Q(",
    "**",
    "2",
    "np.",
    "exp(",
    "é",
]
PIECES += [
    "knots=",
    "keep=True",
    "split=True",
    " + ",
    "s(x)",
    "lin(z)",
    "center(",
    "lambda",
    "not ",
    "None",
]


@settings(max_examples=2500)
@given(
    st.one_of(
        st.text(max_size=12),
        st.text(max_size=6).map("y ~ s(x, {})".format),
        st.lists(st.sampled_from(PIECES), max_size=10).map(lambda parts: "y ~ " + "".join(parts)),
        st.lists(st.sampled_from(PIECES), max_size=5).map(lambda parts: f"y ~ s({''.join(parts)})"),
        st.lists(st.sampled_from(PIECES), max_size=5).map(
            lambda parts: f"y ~ lin({''.join(parts)})"
        ),
    )
)
def test_any_text_gives_a_model_or_a_formula_error(formula):
    with warnings.catch_warnings(), contextlib.suppress(aplm.FormulaError):
        warnings.simplefilter("ignore", aplm.DataWarning)
        assert aplm.aplm(formula, DATA, eval_env={}).exog_names[0] == "Intercept"
