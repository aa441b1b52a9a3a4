"""How a comparison names its models, what it warns of, and what it writes."""

import html

import pandas as pd
import pytest

from doa_torch import InputError, Notice, compare
from tests.comparing.runs import labels, noisy, run_of

TABLE = noisy(labels(), 5, 0)
ODD_NAME = r"=a|b_ <i>50% & $x$ \input{y}"


def names(*runs):
    scores = compare(list(runs)).scores.query("metric == 'mae'")
    return dict(zip(scores.model, scores.n_seeds))


def job(seed, **keys):
    overrides = [f"{key}={value}" for key, value in (keys | {"seed": seed, "hydra_dir": "x"}).items()]
    return run_of(TABLE, overrides=overrides, seed=seed, **keys)


def test_runs_that_differ_only_in_their_seed_are_one_model_named_by_its_settings():
    runs = [job(seed, model=model, filter="alpha") for model in ("gru", "tcn") for seed in (0, 1)]
    assert names(*runs, job(0, model="gru", filter="beta")) == {
        "gru filter=alpha": 2,
        "tcn filter=alpha": 2,
        "gru filter=beta": 1,
    }


def test_a_scripts_runs_are_named_by_their_settings_too():
    runs = [run_of(TABLE, task={"module": {"_target_": name}}) for name in ("doa_torch.nn.GRU", "mine.Net")]
    assert list(names(*runs)) == ["module=GRU", "module=Net"]


def test_runs_that_no_record_tells_apart_are_not_taken_for_seeds():
    assert names(run_of(TABLE), run_of(TABLE)) == {"model 1": 1, "model 2": 1}


def test_unseen_patients_are_compared_whatever_the_protocol_is_called():
    protocols = {"a": "cross_subject", "b": "fixed", "c": "my_own", "d": "cross_subject_validation"}
    runs = {name: run_of(TABLE, protocol) for name, protocol in protocols.items()}
    runs["e"] = run_of(TABLE, "blocked", is_on_unseen=False)
    assert compare(runs).differences.model.unique().tolist() == ["b", "c"]


@pytest.mark.parametrize(
    ("words", "rivals"),
    [
        ("only 4 patient", lambda: [run_of(noisy(labels(4), 5, seed)) for seed in (0, 1)]),
        ("7 patients are too few", lambda: [run_of(noisy(labels(7), 5, seed)) for seed in (0, 1)]),
        ("1 had different folds", lambda: [run_of(TABLE), run_of(TABLE.assign(split=TABLE.subject < "p06"))]),
        ("1: it has seen", lambda: [run_of(TABLE), run_of(TABLE, warnings=["it has seen them."])]),
        ("other windows of its test patients", lambda: [run_of(TABLE, "blocked", False)] * 2),
        ("best of many", lambda: [run_of(TABLE) for _ in range(3)]),
        ("no row in common", lambda: [run_of(TABLE), run_of(TABLE.assign(time_s=TABLE.time_s + 1))]),
        ("0 scored 360 rows and lost 12", lambda: [run_of(TABLE), run_of(TABLE.query("time_s > 0"))]),
        ("1 had other labels", lambda: [run_of(TABLE), run_of(TABLE.assign(target=TABLE.target + 1))]),
    ],
)
def test_what_weakens_a_comparison_brings_a_notice_and_stays_with_the_table(words, rivals):
    with pytest.warns(Notice, match=words):
        comparison = compare(dict(enumerate(rivals())))
    assert words in str(comparison)


def test_a_sound_comparison_has_no_warning():
    assert "Warning" not in str(compare({"a": run_of(TABLE), "b": run_of(noisy(labels(), 5, 1))}))


@pytest.fixture(scope="module")
def comparison():
    return compare(
        {"plain": [run_of(TABLE), run_of(noisy(labels(), 5, 1))], ODD_NAME: run_of(noisy(labels(), 2, 2))}
    )


@pytest.mark.parametrize(
    ("ending", "name"),
    [
        ("md", r"=a\|b\_ \<i\>50% \& \$x\$ \\input{y}"),
        ("tex", r"=a\textbar{}b\_ \textless{}i\textgreater{}50\% \& \$x\$ \textbackslash{}input\{y\}"),
        ("html", html.escape(ODD_NAME)),
    ],
)
def test_each_format_has_the_terminals_table_with_names_as_text(comparison, tmp_path, ending, name):
    path = tmp_path / f"table.{ending}"
    for _ in range(2):  # it may replace its own file
        comparison.save(path)
    text = path.read_text()
    first = comparison.scores.iloc[0]
    assert name in text and "Simulated EEG" in text and "is better than plain" in text
    assert f"{first.value:.2f} ± {first.sd:.2f}" in str(comparison)
    assert f"{first.value:.2f} ± {first.sd:.2f}" in text.replace(r"$\pm$", "±")
    assert ("<img" in text) == (ending == "html")


def test_the_csv_has_each_score_with_its_difference(comparison, tmp_path):
    comparison.save(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table.model.unique().tolist() == ["plain", f"'{ODD_NAME}"] and table.simulated.all()
    assert table.value.tolist() == pytest.approx(comparison.scores.value.tolist())
    assert table.p_holm.dropna().tolist() == pytest.approx(comparison.differences.p_holm.tolist())


@pytest.mark.parametrize(("name", "cause"), [("paper.tex", "did not write"), ("table.xlsx", "no format")])
def test_a_users_document_and_an_unknown_format_are_refused(comparison, tmp_path, name, cause):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=cause):
        comparison.save(tmp_path / name)
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize("runs", [{}, "runs/a", {"a": []}, {"a": 3}, {"a": "nowhere"}], ids=str)
def test_what_is_no_run_is_refused(runs):
    with pytest.raises(InputError):
        compare(runs)
