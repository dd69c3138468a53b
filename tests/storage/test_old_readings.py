"""A run keeps the rules that its data was read by. stored/format-1-dates is never made anew.

Release 0.1.0 made it from table.csv: row numbers are a feature, dates are categories, 0389 is
389, and the label 01 is 1. resumed.txt holds that release's parameters after six epochs.
"""

import io
import shutil

import numpy as np
import pandas as pd
import pytest

import pushsaga_ray as ps
from tests.helpers import ROOT


@pytest.fixture(autouse=True)
def _stored(_in_scratch_folder):
    shutil.copytree(ROOT / "tests/stored/format-1-dates", ".", dirs_exist_ok=True)


def test_it_predicts_as_it_did(pushsaga):
    kept = pd.read_csv("predictions.csv")
    code, out, _ = pushsaga("predict", "run", "table.csv")
    assert code == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), kept, rtol=1e-12)
    frame = pd.read_csv("table.csv", dtype=str)
    with pytest.warns(UserWarning, match="'Male' as 'male'"):
        np.testing.assert_allclose(ps.load("run").predict_proba(frame), kept[["p_1", "p_2"]])


def test_it_resumes_as_it_would_have_and_goes_on_doing_so():
    ps.resume("run", epochs=4, quiet=True)
    result = ps.resume("run", epochs=6, quiet=True)
    np.testing.assert_allclose(result.model.nodes, np.loadtxt("resumed.txt"), atol=1e-12)
    assert ps.load("run").model.encoder.schema.numeric == ["rownames", "dose"]


def test_a_new_run_of_its_settings_reads_by_the_latest_rules():
    schema = ps.run("run/config.toml", quiet=True).model.encoder.schema
    assert (schema.numeric, schema.classes) == (["visit", "dose"], ["01", "02"])
    assert schema.categories["code"] == ["250.1", "250.10", "0389", "389"]
