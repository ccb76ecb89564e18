import arviz
import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import aplm
from aplm.sklearn import APLMRegressor
from tests.helpers import FORMULA, fit

pytestmark = pytest.mark.filterwarnings("ignore::aplm.APLMWarning")

CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": "weights are precisions, not counts of rows",
}


@parametrize_with_checks(
    [APLMRegressor(draws=50, warmup=50, chains=2)], expected_failed_checks=lambda _: CANNOT_APPLY
)
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


def test_the_regressor_predicts_what_the_model_does(frame):
    res = aplm.aplm(FORMULA, frame, weights="u").fit(rng=0)
    for formula, averaged in ((FORMULA, True), (FORMULA.partition("~")[2], False)):
        regressor = APLMRegressor(formula, averaged=averaged, random_state=0)
        regressor.fit(frame.drop(columns="y"), frame.y, sample_weight=frame.u)
        expected = (res.averaged if averaged else res).fittedvalues
        np.testing.assert_allclose(regressor.predict(frame.drop(columns="y")), expected)


def test_it_works_in_a_pipeline_and_under_cross_validation(frame):
    pipeline = make_pipeline(StandardScaler(), APLMRegressor("s(x0) + s(x1) + x2", random_state=0))
    assert cross_val_score(pipeline, frame[["x", "u", "z"]], frame.y, cv=3).min() > 0.5
    assert (
        cross_val_score(APLMRegressor(random_state=0), frame.drop(columns="y"), frame.y, cv=3).min()
        > 0.85
    )


def test_a_feature_named_y_stays_a_feature_and_a_transformed_response_is_refused(frame):
    features = frame[["z"]].rename(columns={"z": "y"})
    assert APLMRegressor().fit(features, frame.y).results_.structure.to_dict() == {"y": "linear"}
    with pytest.raises(aplm.FormulaError, match="TransformedTargetRegressor"):
        APLMRegressor("np.log(y) ~ z").fit(frame[["z"]], frame.y)


def test_arviz_gets_the_draws_by_chain(frame):
    res = fit("y ~ lin(I(z / 2), keep=True) + lin(chain, keep=True)", frame.assign(chain=frame.u))
    posterior = res.to_arviz().posterior
    np.testing.assert_array_equal(posterior["sigma2"][1], res.draws.sigma2[1])
    assert len(arviz.summary(res.to_arviz())) == 5
