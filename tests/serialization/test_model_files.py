import re

import pytest

import bayeskf as bk
from bayeskf.serialization.ready import ready_files

HAN_ERRORS = bk.Errors(per_contract=True, ar=1, correlation="factor")
READY = {
    "gbm": bk.GBM(),
    "one-factor": bk.OneFactor(),
    "one-factor-seasonal": bk.OneFactor(seasonal=bk.Seasonal(1)),
    "two-factor": bk.SchwartzSmith(),
    "two-factor-seasonal": bk.SchwartzSmith(seasonal=bk.Seasonal(2)),
    "schwartz-smith": bk.SchwartzSmith(errors=bk.Errors(per_contract=True)),
    "schwartz-smith-ar": bk.SchwartzSmith(long_term="mean_reverting", errors=HAN_ERRORS),
    "gibson-schwartz": bk.GibsonSchwartz(errors=bk.Errors(per_contract=True)),
    "nelson-siegel": bk.NelsonSiegel(),
    "nelson-siegel-seasonal-drift": bk.NelsonSiegel(seasonal_drift=True),
    "yield-curve": bk.NelsonSiegel(
        scale="level", dynamics="var", errors=bk.Errors(per_contract=True)
    ),
    "surface": bk.Surface(),
    "joint-surface": bk.JointSurface(),
    "futures": bk.SchwartzSmith(
        errors=bk.ErrorField(), shocks=bk.Student(volatility="curve"), seasonal=bk.Seasonal(2)
    ),
    "futures-betas": bk.SchwartzSmith(
        errors=bk.ErrorField(),
        shocks=bk.Student(volatility="curve", betas=True),
        seasonal=bk.Seasonal(2),
    ),
    "market": bk.SchwartzSmith(
        errors=bk.ErrorField(), shocks=bk.Student(), seasonal=bk.Seasonal(harmonics=2)
    ),
    "spread": bk.Spread(),
}


def read(folder, content):
    path = folder / "mine.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bk.read_model(path)


def test_ready_files_are_the_published_set_ups():
    assert {name: bk.read_model(name) for name in ready_files()} == READY


@pytest.mark.parametrize(
    "name", ["gbm", "one-factor-seasonal", "two-factor", "surface", "nelson-siegel"]
)
def test_the_settings_suggested_in_comments_work(name, tmp_path):
    text = ready_files()[name].read_text("utf-8")
    changed = read(tmp_path, re.sub(r"(?m)^# (\[\w+\]$|\w+ = )", r"\1", text))
    assert type(changed) is type(READY[name])
    assert changed != READY[name]


def test_priors_fixed_values_and_start(tmp_path):
    text = """
        model = "GBM"
        initial = { mean = [3.9], cov = [[0.1]] }
        priors = { rate = 0.04, sigma = { distribution = "HalfNormal", sigma = 1 } }
    """
    priors = {"rate": 0.04, "sigma": bk.Prior("HalfNormal", sigma=1)}
    assert read(tmp_path, text) == bk.GBM(initial=([3.9], [[0.1]]), priors=priors)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_byte_order_marks_are_read(encoding, tmp_path):
    assert read(tmp_path, 'model = "GBM"\r\n'.encode(encoding)) == bk.GBM()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('modle = "GBM"', "'modle'. Did you mean 'model'"),
        ('model = "Surfce"', "'Surfce'. Did you mean 'Surface'"),
        ('model = "GBM"\nerrors.per_contact = true', "'errors.per_contact'.*'per_contract'"),
        ('model = "GBM"\npriors.sigm = 1', "'sigm'.*Did you mean 'sigma'"),
        ('model = "GBM"\npriors.mu.distribution = "Norml"', "Did you mean 'Normal'"),
        ('model = "GBM"\npriors.mu = "0.1 + 0.2"', "must be a number"),
        ('model = "GBM"\npriors.mu = 2024-01-01', "must be a number"),
        ('model = "Spread"\nlegs = [["a"], ["b"]]', "list|legs"),
        ("model = GBM", "not valid TOML.*line 1"),
        ("", "'model' is missing"),
        (b"# Tr\xfcck", "not UTF-8"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(content, message, tmp_path):
    with pytest.raises(bk.ModelError, match=f"mine.toml.*({message})"):
        read(tmp_path, content)


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(bk.ModelError, match="Did you mean 'nelson-siegel'"):
        bk.read_model("NelsonSiegel")


def test_a_stray_file_does_not_hide_a_ready_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "surface").write_text('model = "GBM"')
    assert (bk.read_model("surface"), bk.read_model("./surface")) == (bk.Surface(), bk.GBM())
