"""What the `joint` noise model learns from a batch: run noise, biases and shared patterns."""

from typing import NamedTuple

import numpy as np

from dgpfco_jax.noise import bias, single_run
from dgpfco_jax.noise import runs as run_models
from dgpfco_jax.noise.batch import Batch, Runs, shared
from dgpfco_jax.noise.bias import Bias
from dgpfco_jax.noise.chains import Chain, Estimate
from dgpfco_jax.noise.runs import RunModel
from dgpfco_jax.noise.single_run import Comparison, Pattern


class Model(NamedTuple):
    """What was learnt, by source name. `factor` is each curve's noise sd over the suite's."""

    runs: dict[str, RunModel]
    biases: dict[str, Bias]
    patterns: dict[tuple[str, int], Pattern]
    factor: np.ndarray

    def take(self, index: np.ndarray) -> "Model":
        """These curves, which may repeat."""
        return Model(
            {name: model.take(index) for name, model in self.runs.items()},
            {name: drift.take(index) for name, drift in self.biases.items()},
            {key: p._replace(members=p.members[index]) for key, p in self.patterns.items()},
            self.factor[index],
        )

    def pattern(self, name: str) -> Pattern | None:
        """The pattern in the first curve's run of a source, if it has one."""
        return next(
            (p for key, p in self.patterns.items() if key[0] == name and p.members[0]), None
        )

    def mean_noise(self, batch: Batch, runs: Runs) -> Chain:
        """The noise of a source's mean at every point, as if no run had gaps."""
        if runs.name not in self.runs:
            return Chain.white(shared(np.nan_to_num(runs.variance, posinf=0.0)))
        return (
            self.runs[runs.name]
            .noise(batch)
            .times(shared(runs.counts.max(axis=0, keepdims=True)) ** -0.5)
        )


def _learn_biases(
    batch: Batch, model: Model, families: dict[str, list[np.ndarray]], pool: bool
) -> None:
    """Compare each biased source with the most precise one that is unbiased or corrected."""
    trusted = [runs for runs in batch.sources if not runs.biased]
    for runs in sorted(
        (r for r in batch.sources if r.biased), key=lambda r: -batch.span(r, True)[1, 0]
    ):
        options = []
        for reference in trusted:
            where, past = bias.window(batch, runs, reference, pool)
            noise = model.mean_noise(batch, runs).plus(model.mean_noise(batch, reference))
            noise = noise._replace(variance=noise.variance + 1e-12).only(shared(where))
            gap = np.where(
                where, runs.raw - reference.mean + model.biases[reference.name].offset, 0.0
            )
            options.append(
                (not past, np.mean(1.0 / noise.variance), Estimate(gap, noise), reference.name)
            )
        if options:
            overlaps, _, estimate, name = max(options, key=lambda option: option[:2])
            weight = np.ones(len(batch.names))
            for members in (*families.get(name, ()), *families.get(runs.name, ())):
                weight[members] = 1.0 / members.sum()
            model.biases[runs.name] = bias.learn(
                estimate, batch.position(batch.span(runs, pool)), not overlaps, weight, pool
            )
        trusted.append(runs)


def learn(batch: Batch, pool: bool) -> Model:
    """Learn the replicates' noise, then single runs', then biases, then shared patterns."""
    replicated = [runs for runs in batch.sources if runs.kind == "replicated"]
    model = Model(
        {runs.name: run_models.learn(batch, runs, pool) for runs in replicated},
        {runs.name: Bias.none(batch.x.shape) for runs in batch.sources},
        {},
        np.ones(len(batch.names)),
    )
    if (
        pool
        and replicated
        and len(batch.names) > 2
        and not any(runs.kind in ("sd", "cov") for runs in batch.sources)
    ):
        largest = max(replicated, key=lambda runs: runs.counts.sum())
        model.factor[:] = run_models.curve_factors(batch, largest, model.runs[largest.name])

    families, sharing = {}, []
    for runs in (runs for runs in batch.sources if runs.kind == "single"):
        partner = batch.partner(runs)
        compared = Comparison.of(batch, runs, partner, model.runs[partner.name])
        model.runs[runs.name], families[runs.name], own = single_run.learn(
            compared, model.runs[partner.name], pool
        )
        if not runs.biased and runs.seen.shape[1] == 1:
            sharing += [(runs, partner, compared, own, m) for m in families[runs.name]]
    _learn_biases(batch, model, families, pool)
    for number, (runs, partner, compared, own, members) in enumerate(sharing):
        first = members.argmax(keepdims=True)
        one, alone = batch.take(first), model.take(first)
        run, mean = (alone.mean_noise(one, source.take(first)) for source in (runs, partner))
        drift = alone.biases[partner.name].estimate(own=False)
        model.patterns[runs.name, number] = single_run.pattern(
            compared, members, own, run, mean, drift, runs.seen
        )
    return model
