import numpy as np
import pytest
import torch

from doa_torch import EEGDataModule, InputError, datasets, nn
from doa_torch import functional as F
from tests.support import noise, simulated, whole


def test_a_batch_holds_the_recordings_own_samples_and_labels():
    cases = simulated(5)
    data = EEGDataModule(cases, "index", length_s=4, step_s=1, batch_size=16)
    batch = next(iter(data.train_dataloader()))
    assert batch["x"].shape == (16, *data.input_shape) == (16, 1, 500) and set(batch) == {
        "x",
        "y",
        "subject",
        "time_s",
        "recording",
    }
    for x, y, subject, time_s, place in zip(*batch.values()):
        assert cases[place].subject == data.subjects[subject]
        recording, labels = cases[place].load()
        torch.testing.assert_close(x, recording.data[:, int(time_s * 125) - 500 : int(time_s * 125)])
        assert y == labels.bis.values[int(time_s / 5) - 1]


def test_splits_keep_subjects_apart():
    data = EEGDataModule(simulated(7), "depth", val=["sim03"], test=0.25)
    assert data.val_subjects == ["sim03"] and (len(data.test_subjects), len(data.train_subjects)) == (2, 4)
    for loader, names in zip(
        (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()),
        (data.train_subjects, data.val_subjects, data.test_subjects),
    ):
        rows = whole(loader)
        assert [data.subjects[n] for n in rows["subject"].unique()] == names and set(rows["y"].tolist()) <= {
            1,
            2,
            3,
            4,
            5,
        }


@pytest.mark.parametrize("features", [None, ["pe", nn.BetaRatio(125)]])
def test_context_is_the_last_windows_oldest_first(features):
    plain, sequences = (
        whole(EEGDataModule(simulated(), "depth", features=features, context=context).test_dataloader())["x"]
        for context in (None, 3)
    )
    assert torch.equal(sequences[2:], plain.unfold(0, 3, 1).movedim(-1, 1))
    assert torch.equal(sequences[0], plain[[0, 0, 0]])


def test_features_of_the_users_own():
    features = ["pe", lambda x: x.std(-1), nn.BandPowers]
    raw, found = (
        whole(EEGDataModule(simulated(), "depth", features=one).test_dataloader())["x"]
        for one in (None, features)
    )
    expected = [F.permutation_entropy(raw), raw.std(-1), F.band_powers(raw[:, 0], 125)]
    torch.testing.assert_close(found, torch.cat(expected, 1))


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize(
    "options", [{}, {"memory_mb": 0}, {"memory_mb": 0, "num_workers": 2}, {"num_workers": 1}]
)
def test_an_epoch_holds_each_row_once_in_a_new_order(options, monkeypatch):
    monkeypatch.setattr("doa_torch.datamodules.batches._MIN_PAGE_MB", 0.2)
    loader = EEGDataModule(simulated(5), "depth", **options).train_dataloader()
    expected = whole(EEGDataModule(simulated(5), "depth", seed=0).train_dataloader())
    first, second = whole(loader), whole(loader)
    keys = [rows["subject"] * 1e4 + rows["time_s"] for rows in (first, second, expected)]
    assert not torch.equal(keys[0], keys[1]) and len(first["subject"][:64].unique()) > 1
    assert torch.equal(first["x"][keys[0].argsort()], expected["x"][keys[2].argsort()])


def labelled(table, target, **options):
    cases = datasets.InMemory([noise(125 * 100)], [table], sfreq=125)
    data = EEGDataModule(cases, target, val=0, test=1, **options)
    rows = whole(data.test_dataloader())
    return dict(zip(rows["time_s"].tolist(), rows["y"].tolist())), data.classes


def test_a_sparse_label_reaches_the_windows_near_it():
    found, _ = labelled(
        {"time": [20, 30, 80], "Propofol (µg/ml)": ["1,5", "2,5", None]}, "propofol", reach_s=6
    )
    assert found == dict.fromkeys(range(14, 28, 2), 1.5) | dict.fromkeys(range(28, 40, 2), 2.5)


def test_scales_and_classes_keep_their_own_unit():
    table = {"start": [0, 10], "end": [4, 13], "RASS": ["-5", "+1"], "state": ["Calm", "agitated"]}
    assert labelled(table, "rass", kind="ordinal") == ({2: -5, 4: -5, 12: 1}, [-5, 1])
    assert labelled(table, "state") == ({2: 1, 4: 1, 12: 0}, ["agitated", "Calm"])
    assert labelled(table, "state", kind="ordinal", classes=["calm", "agitated"])[0] == {2: 0, 4: 0, 12: 1}


@pytest.mark.parametrize(
    ("target", "options", "cause"),
    [
        ("propfol", {}, "column 'propfol'.*as 'propofol'"),
        ("propofol", {"kind": "value"}, "holds 'high', which is not a number"),
        ("propofol", {"kind": "classes", "classes": ["high"]}, "does not list"),
        ("propofol", {"kind": "number"}, "kind must be one of"),
        ("index", {}, "no BIS track"),
    ],
)
def test_a_wrong_target(target, options, cause):
    with pytest.raises(InputError, match=cause):
        labelled({"time": [1, 2], "propofol": [1, "high"]}, target, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"val": ["nobody"]}, "no subject"),
        ({"val": ["sim01"], "test": ["sim01"]}, "both val and test"),
        ({"val": 0.5, "test": 0.5}, "none of the 3"),
        ({"features": [torch.nn.Flatten(0)]}, "along the last axis"),
        ({"context": 0}, "context"),
    ],
)
def test_wrong_arguments(options, cause):
    with pytest.raises(InputError, match=cause):
        EEGDataModule(simulated(), **options).setup()


def test_an_alphabet_is_learnt_from_the_training_subjects_alone():
    spec = {"tespar": {"_target_": "doa_torch.nn.Tespar", "n_symbols": 8, "learn": True}}
    train = [
        whole(
            EEGDataModule(
                simulated(2) + other, "depth", features=spec, val=0, test=other.subjects
            ).train_dataloader()
        )["x"]
        for hz in (3, 30)
        for other in [
            datasets.InMemory(
                [30 * np.sin(np.arange(90_000) * hz / 20)],
                [{"start": [0], "end": [700], "class": [2]}],
                sfreq=125,
            )
        ]
    ]
    assert torch.equal(*train)
