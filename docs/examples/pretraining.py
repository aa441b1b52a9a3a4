"""An encoder learns from unlabelled EEG that two copies of a window belong together. A probe then reads BIS off it."""

import lightning as L
import torch

from doa_torch import EEGDataModule, Model, Regression, datasets, load_model, nn, transforms


class Encoder(torch.nn.Module):
    """(batch, 1, n_times) in microvolts -> (batch, width)"""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = width
        self.filters = torch.nn.Conv1d(1, width, 25, stride=5, bias=False)
        self.norm = torch.nn.BatchNorm1d(width)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.norm(self.filters(x.diff()).square().mean(-1).log())


class Contrastive(L.LightningModule):
    def __init__(self, encoder: Encoder) -> None:
        super().__init__()
        self.encoder = encoder
        self.vary = torch.nn.Sequential(transforms.Gain(1.5), transforms.Polarity(), transforms.Noise(1))

    def training_step(self, batch: dict[str, torch.Tensor]) -> torch.Tensor:
        first, second = (torch.nn.functional.normalize(self.encoder(self.vary(batch)["x"])) for _ in range(2))
        return torch.nn.functional.cross_entropy(
            10 * first @ second.T, torch.arange(len(first), device=self.device)
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.01)


def new_trainer(max_epochs: int) -> L.Trainer:
    return L.Trainer(
        max_epochs=max_epochs, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )


cases = datasets.Simulated(5, duration_s=600, sfreq=125, channels=["Fp1"])
labelled = EEGDataModule(cases, "index", val=0, test=["sim05"])
encoder = Encoder()
# The test subject stays out of pretraining too.
new_trainer(3).fit(Contrastive(encoder), labelled.view(target=None))

task = Regression(nn.Probe(encoder, n_features=16), lr=0.05)  # frozen=False would fine-tune it
trainer = new_trainer(15)
trainer.fit(task, labelled)
(scores,) = trainer.test(task, labelled, verbose=False)

Model.from_task(task, labelled).save("probe.safetensors")  # it holds the encoder's weights too
table = load_model("probe.safetensors", trust=[Encoder]).predict(cases[4].load()[0])
print(
    "Error on a simulated patient, and rows with a reading:",
    scores["test/mae"],
    table["index"].notna().mean(),
)
