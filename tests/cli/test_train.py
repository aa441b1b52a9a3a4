import json
import subprocess
import sys

import hydra
import pandas as pd
import pytest
from omegaconf import OmegaConf

from doa_torch import InputError, load_model, train
from doa_torch.cli import worker
from doa_torch.config_folder import CONF
from tests.support import QUICK, ROOT, SCORES_ONLY, TINY, command, overall, patient

pytestmark = pytest.mark.slow

JOB = [*TINY, *SCORES_ONLY]
RUN_DIR = "résultats (1)"
OPTIONS = [f"{path.parent.name}={path.stem}" for path in sorted(CONF.glob("*/*.yaml"))]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    train(folder, *JOB)
    return (folder / "predictions.csv").read_text()


@pytest.fixture(scope="module")
def workplace(tmp_path_factory):
    return tmp_path_factory.mktemp("workplace")


@pytest.fixture(scope="module")
def finished(workplace):
    """A run in a process of its own, as a user starts it."""
    done = command(
        "train", *QUICK, "protocol.bootstrap.n_repeats=2", f"hydra.run.dir={RUN_DIR}", cwd=workplace
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def run_dir(workplace, finished):
    return workplace / RUN_DIR


def test_a_run_prints_only_notes_as_errors(finished):
    assert all(line.startswith("note: ") for line in finished.stderr.splitlines())


def test_a_run_ends_with_its_scores_under_each_protocol(finished):
    assert finished.stdout.split()[:4] == ["task", "metric", "bootstrap", "cross_subject"]


def test_a_run_on_simulated_eeg_says_so_everywhere(finished, run_dir):
    assert "Simulated EEG" in finished.stdout
    assert all(pd.read_csv(path).simulated.all() for path in run_dir.glob("*.csv"))


def test_a_run_writes_nothing_beside_its_folder(workplace, run_dir):
    assert list(workplace.iterdir()) == [run_dir]


def test_the_metrics_have_their_columns_and_each_score_once(run_dir):
    header = (run_dir / "metrics.csv").read_text().partition("\n")[0]
    assert header == "protocol,task,subject,metric,value,ci_low,ci_high,simulated"
    assert overall(run_dir).index.is_unique


def test_a_run_saves_its_figures(run_dir):
    assert len(list(run_dir.glob("figures/*.pdf"))) >= 3


def test_a_finished_run_records_its_inputs(run_dir):
    provenance = json.loads((run_dir / "provenance.json").read_text())
    assert provenance["status"] == "finished"
    assert len(provenance["inputs"]) == 3


def test_a_runs_model_finds_a_patient_awake_at_the_end(run_dir):
    assert load_model(run_dir).predict(patient()[0]).p_conscious[-20:].mean() > 0.5


@pytest.mark.parametrize("option", OPTIONS)
def test_every_config_builds(option, tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "run", lambda job: job)
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = OmegaConf.to_container(
            hydra.compose(
                "config",
                [
                    option,
                    *["model.member.encoder._target_=torch.nn.Flatten"] * (option == "model=probe"),
                    *["protocol.fixed.folds=[[sim01],[sim02]]"] * (option == "protocol=fixed"),
                    *(
                        ["pretrained=shipped", "tasks=null"]
                        if option.endswith(("pretrained", "external"))
                        else []
                    ),
                ],
            ),
            resolve=True,
        )
    job = worker.carry_out(config, tmp_path, {"command": "", "overrides": []})
    assert job.protocols


@pytest.mark.parametrize(
    "override",
    [
        "features.pe.order=4",
        "features.pe.delay=2",
        "filter=gamma",
        "windows.smoothing=3",
        "windows.length_s=3",
        "model.member.C=0.01",
        "labels.margin_s=60",
        "sfreq=100",
        "data.seed=1",
        "features=[pe,beta_ratio]",
    ],
)
def test_a_parameter_changes_the_result(override, tmp_path, plain):
    train(tmp_path, *JOB, override)
    assert (tmp_path / "predictions.csv").read_text() != plain


@pytest.mark.parametrize(
    "override", ["cache.enabled=false", "memory_mb=0", "workers=3", "logger=csv", "logger=tensorboard"]
)
def test_how_a_run_is_carried_out_does_not(override, tmp_path, plain):
    train(tmp_path, *JOB, override)
    assert (tmp_path / "predictions.csv").read_text() == plain
    assert any(path.stat().st_size for path in tmp_path.glob("logs/*/*")) == override.startswith("logger")


def test_mixed_precision(tmp_path):
    scores = [
        train(tmp_path / name, *JOB, f"trainer.precision={name}").value[2]
        for name in ("32-true", "bf16-mixed")
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.03)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("data=ntuh data.root=nowhere", "no folder nowhere"),
        ("data=folder data.root=.", "holds no recording"),
        ("data=manifest", "data.path"),
        ("windows.length_s=0.01", "too short"),
        ("filter=high", "wholly above the Nyquist"),
        ("data.n_subjects=1", "at least two patients"),
        ("tasks=[depth] labels.bis_cuts=[1,2,3,4]", "one class only"),
        ("model.stpes=3", "no key model.stpes"),
        ("+model.stpes=3", "Did you mean steps"),
        ("+features.pe.ordr=3", "ordr"),
        ("features.pe.order=9", "from 2 to 7"),
        ("model.steps=many", "model.steps"),
        ("labels.bis_delay_s=late", "labels.bis_delay_s"),
        ("filter.notch=fifty", "notch"),
        ("sfreq=fast", "sfreq"),
        ("filter=gama", "Choose from"),
        ("seed=1,2", "add -m"),
        ("regions=Zoë", "two pairs of quotes"),
        ("report=maybe", "report must be"),
        ("validate=true", "set aside once"),
        ("trainer.precision=16-true", "trainer.precision"),
    ],
)
def test_bad_input(cli, overrides, cause):
    cli("train", *([] if overrides.startswith("data=") else TINY), *overrides.split()).fails_with(cause)


def test_a_missing_gpu_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    with pytest.raises(InputError, match="needs a CUDA GPU"):
        train(tmp_path, *TINY, "trainer=gpu")


def test_the_network_example():
    done = subprocess.run(
        [sys.executable, ROOT / "docs/examples/conv_net.py"], capture_output=True, text=True, check=True
    )
    assert float(done.stdout.split()[-1]) > 0.9


def test_a_users_own_module(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "docs/examples")
    monkeypatch.setattr(sys, "path", [*sys.path])
    done = cli(
        "train --config-dir conf model=conv_net features=none filter=custom",
        *TINY,
        "report=false",
        f"hydra.run.dir={tmp_path}",
    )
    assert done.code == 0 and overall(tmp_path)["cross_subject", "induction", "auc"] > 0.7
    with pytest.raises(InputError, match="--trust conv_net.ConvNet"):
        load_model(tmp_path)
    rows = load_model(tmp_path, trust=[sys.modules["conv_net"].ConvNet]).predict(patient()[0])
    assert rows.p_conscious[:40].mean() > rows.p_conscious[60:100].mean()
