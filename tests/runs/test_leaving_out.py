"""report=false and refit=false."""

import shutil

import pytest

from doa_torch import InputError, load_model, train
from tests.support import QUICK, SCORES_ONLY

pytestmark = pytest.mark.slow

# With a study and validation curves, whose tables are saved beside the page.
RUN = [*QUICK, "tasks=[induction]", "protocol=cross_subject", "val=0.4"]


def files(folder):
    return {path.name for path in folder.iterdir() if not path.name.startswith(".")}


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full")
    train(folder, *RUN)
    return folder


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare")
    train(folder, *RUN, *SCORES_ONLY)
    return folder


def test_only_the_page_its_figures_and_the_model_are_left_out(full, bare):
    assert files(full) - files(bare) == {"report.html", "figures", "model.safetensors"}


def test_every_table_stays_as_it_is(full, bare):
    tables = {path.name: path.read_bytes() for path in bare.glob("*.csv")}
    assert {"validation_curves.csv", "patient_scores.csv"} <= set(tables)
    assert tables == {path.name: path.read_bytes() for path in full.glob("*.csv")}


def test_asking_for_the_model_names_the_key(bare):
    with pytest.raises(InputError, match="refit=false"):
        load_model(bare)


def test_such_a_run_counts_as_finished_and_the_console_says_what_it_lacks(cli, bare):
    done = cli("train", *RUN, *SCORES_ONLY, f"hydra.run.dir={bare}")
    assert "not repeated" in done.err
    assert "report=false" in done.out and "refit=false" in done.out and "report.html" not in done.out


def test_such_a_run_is_compared(cli, full, bare):
    assert cli("compare", full, bare, "--out", "table.csv").code == 0


def test_the_same_command_without_a_key_adds_what_was_left_out(bare, tmp_path):
    folder = shutil.copytree(bare, tmp_path / "run")
    train(folder, *RUN, "report=false")
    assert files(folder) - files(bare) == {"model.safetensors"}


def test_adding_the_page_does_not_cost_the_model(full, tmp_path):
    folder = shutil.copytree(full, tmp_path / "run")
    (folder / "report.html").unlink()
    with pytest.raises(
        InputError, match="model.safetensors, which repeating it with refit=false would remove"
    ):
        train(folder, *RUN, "refit=false")


def test_overwriting_leaves_no_page_or_model_of_the_old_run(full, bare, tmp_path):
    folder = shutil.copytree(full, tmp_path / "run")
    train(folder, *RUN, *SCORES_ONLY, "overwrite=true")
    assert files(folder) == files(bare)


def test_the_users_own_files_of_those_names_are_not_in_the_way(tmp_path):
    for name in ("report.html", "model.safetensors"):
        (tmp_path / name).write_text("mine")
    train(tmp_path, *RUN, *SCORES_ONLY)
    assert (tmp_path / "report.html").read_text() == (tmp_path / "model.safetensors").read_text() == "mine"
