"""What a model was trained on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from doa_torch.errors import some_of


@dataclass(frozen=True)
class Origin:
    """`inputs` holds digests of the recordings, and is None in files that lack them."""

    simulated: bool = False
    n_subjects: int = 0
    credit: str = ""
    inputs: list[str] | None = field(default=None, repr=False)
    inputs_are_whole: bool = True  # not so after fine-tuning a model that lacks them
    is_of_earlier_release: bool = False  # then it keeps that release's suppression ratio

    def after(self, earlier: "Origin") -> "Origin":
        """This data, on top of what a pretrained model had seen."""
        return Origin(
            self.simulated or earlier.simulated,
            self.n_subjects + earlier.n_subjects,
            " ".join(dict.fromkeys(filter(None, (earlier.credit, self.credit)))),
            sorted({*(self.inputs or ()), *(earlier.inputs or ())}),
            earlier.inputs is not None and earlier.inputs_are_whole,
        )

    def overlap_warning(self, digests: Mapping[str, Sequence[str]]) -> str | None:
        """What to say before recordings are scored, given each one's digests by its name."""
        known = set(self.inputs or ())
        if seen := [name for name, marks in digests.items() if known.intersection(marks)]:
            return (
                f"{len(seen)} of the {len(digests)} recordings were in the model's training set ({some_of(seen, 80)}), "
                "so these scores flatter it."
            )
        if self.inputs is None or not self.inputs_are_whole:
            return (
                "The model's file does not record what it was trained on, so this run cannot tell whether it has "
                "seen these recordings."
            )
        return None
