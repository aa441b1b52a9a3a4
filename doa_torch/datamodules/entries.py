"""One entry of a table: a recording, a varied copy of one, or an unlabelled signal, as the cache holds it."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.cache import Cache, Entry
from doa_torch.datamodules.cohort import Cohort
from doa_torch.datamodules.measuring import MeasuredSignal, measure, seconds_in_a_group
from doa_torch.errors import InputError
from doa_torch.io.artefacts import artefact_samples
from doa_torch.io.recording import with_channels
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.plain import as_plain
from doa_torch.pipeline.quality import name_artefacts
from doa_torch.targets.copies import Copies, Signal
from doa_torch.users_code import code_digest, is_users

MAX_ROUNDS = 4
UNLABELLED = -1


class EntrySource(NamedTuple):
    """Which signal an entry is made from."""

    case: int  # or UNLABELLED
    copy: int  # 0 for the recording itself


def sources_of(cohort: Cohort, copies: Copies, hours: float) -> list[EntrySource]:
    """The recordings, and then rounds of varied copies as far as the hours go."""
    per_round = [copies.per_round(labels) for labels in cohort.labels]
    cases = range(len(per_round))
    order = sorted(cases, key=lambda case: -per_round[case])
    varied = [
        EntrySource(case, 1 + turn * per_round[case] + number)
        for turn in range(MAX_ROUNDS)
        for case in order
        for number in range(per_round[case])
    ]
    hours_so_far = np.cumsum([cohort.surveys[source.case].duration_s / 3600 for source in varied])
    return [EntrySource(case, 0) for case in cases] + varied[: int((hours_so_far <= hours).sum())]


@dataclass(frozen=True)
class EntryMaker:
    """The cache holds nothing fitted, and nothing from a user's layer. It then holds the filtered windows instead."""

    cohort: Cohort
    pipeline: Pipeline
    copies: Copies
    device: torch.device

    def key(self, source: EntrySource) -> object:
        """All that decides the entry."""
        holds_features = self.pipeline.follows_from_recipe
        recipe = replace(self.pipeline.recipe, context=None)
        if not holds_features:
            recipe = replace(recipe, features={}, smoothing=[{}])
        hooks: list[object] = [*recipe.stages]
        if source.copy or source.case == UNLABELLED:
            hooks.append(self.copies)
        code = [code_digest(type(hook)) for hook in hooks if is_users(type(hook))]
        content = None if source.case == UNLABELLED else self.cohort.surveys[source.case].key
        column_order = [list(recipe.features), recipe.region_names]
        return [holds_features, content, source.copy, as_plain([recipe, *hooks]), code, column_order]

    def groups(self, sources: list[EntrySource]) -> list[list[EntrySource]]:
        """Sources that are computed together. They are about equally long, as each is filled up to the longest."""
        surveys = self.cohort.surveys
        seconds_at = {
            sfreq: seconds_in_a_group(self.pipeline, sfreq, self.device)
            for sfreq in {survey.sfreq for survey in surveys}
        }
        if not any(seconds_at.values()):
            return [[source] for source in sources]
        groups = [[source] for source in sources if source.case == UNLABELLED]
        labelled = [source for source in sources if source.case != UNLABELLED]
        filling: dict[tuple[bool, float], list[EntrySource]] = {}
        for source in sorted(labelled, key=lambda source: surveys[source.case].duration_s):
            survey = surveys[source.case]
            kind = (bool(source.copy), survey.sfreq)
            if kind not in filling or (len(filling[kind]) + 1) * survey.duration_s > seconds_at[survey.sfreq]:
                filling[kind] = []
                groups.append(filling[kind])
            filling[kind].append(source)
        return groups

    def signal(self, source: EntrySource) -> Signal:
        recipe = self.pipeline.recipe
        if source.case == UNLABELLED:
            return self.copies.unlabelled(len(recipe.region_names), source.copy)
        survey = self.cohort.surveys[source.case]
        recording = self.cohort.recording(source.case)
        if not recording.n_times:
            raise InputError(f"{self.cohort.cases[source.case].name}: it holds no samples. Leave it out.")
        membership = survey.membership(recipe.regions)
        if not source.copy:
            used = membership.any(0).nonzero()[:, 0].tolist()
            return Signal(with_channels(recording, used).pieces(), recording.sfreq, membership[:, used])
        frontal = survey.frontal_channels if recipe.regions is None else []
        return self.copies.varied(recording, survey.labels, membership, frontal, source.copy)

    def _with_artefacts(self, quality: Tensor, case: int) -> Tensor:
        recipe = self.pipeline.recipe
        survey = self.cohort.surveys[case]
        artefacts = artefact_samples(survey.labels.events, survey.sfreq)
        end_s = recipe.times(len(quality))
        return torch.from_numpy(
            name_artefacts(quality.numpy(), end_s, recipe.length_s, artefacts, survey.sfreq)
        )

    def _entry(self, source: EntrySource, measured: MeasuredSignal) -> Entry:
        quality = measured.quality
        if source.case != UNLABELLED:
            quality = self._with_artefacts(quality, source.case)
        entry = {"inputs": measured.smoothed, "quality": quality.to(torch.uint8), "signs": measured.signs}
        # A readout follows a recording from each window's own features.
        has_readout = (
            self.pipeline.follows_from_recipe and self.pipeline.layers and self.pipeline.recipe.stages
        )
        if has_readout and not source.copy:
            entry["measured"] = measured.values
        return entry, {}

    @torch.inference_mode()
    def compute(self, group: list[EntrySource]) -> list[Entry]:
        """The entries of one of `groups`, or of a part of it."""
        restart_windows = self.copies.restart_windows if group[0].copy else None
        with ExitStack() as checks:
            for case in {source.case for source in group} - {UNLABELLED}:
                checks.enter_context(self.cohort.unchanged(case))
            found = measure(self.pipeline, list(map(self.signal, group)), self.device, restart_windows)
        return list(map(self._entry, group, found))

    def qualities(self, group: list[EntrySource], cache: Cache) -> list[np.ndarray]:
        """Have the cache hold a group's entries, and give the quality of each one's windows."""
        lacking = [source for source in group if not cache.path(self.key(source)).exists()]
        computed = dict(zip(lacking, self.compute(lacking))) if lacking else {}

        def entry(source: EntrySource) -> Entry:
            return computed.get(source) or self.compute([source])[0]  # the stored one may be damaged

        stored = (cache.get(self.key(source), partial(entry, source), only="quality") for source in group)
        return [tensors["quality"].numpy() for tensors, _ in stored]
