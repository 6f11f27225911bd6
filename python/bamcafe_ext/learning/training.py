"""Trains one network, and keeps its best epoch."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from bamcafe_ext._runtime.progress import Report
from bamcafe_ext._runtime.seeds import Purpose, derive_seed, generator
from bamcafe_ext.learning.examples import Examples, Where
from bamcafe_ext.learning.networks import LeadHeads, build, set_weights, torch_settings, weights_of, worthwhile_threads
from bamcafe_ext.learning.plan import Job

_PATIENCE = 3  # epochs
_LEAST_GAIN = 2e-4
_BATCHES_IN_EPOCH = (15, 100)
_HELD_OUT_EXAMPLES = 4096
_HELD_OUT_VALUES = 1 << 22
_SCALE_WEIGHT = 0.5
_FINE_TUNING = 0.2  # of the learning rate
_ADAM: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0}
_ADAM |= {"amsgrad": False, "maximize": False, "fused": True}
_FLOOR = 1e-6  # a squared error below which a variable gets no more attention


class Trained(NamedTuple):
    weights: dict[str, np.ndarray]
    losses: np.ndarray  # (epoch, 2): training and held out
    best: float  # the held-out loss of these weights


class _Adam:
    """Torch's own fused step. Its optimiser class would import torch's compiler, which takes seconds."""

    def __init__(self, network: nn.Module, rate: float) -> None:
        self.parameters, self.rate = list(network.parameters()), rate
        if not any(each.requires_grad for each in self.parameters):
            raise ValueError("The recipe's network has no weights to train. Give it a layer that has some.")
        self.moments = [[torch.zeros_like(each), torch.zeros_like(each)] for each in self.parameters]
        self.steps = [torch.zeros((), dtype=torch.float32) for _ in self.parameters]

    def descend(self, objective: Tensor) -> None:
        for each in self.parameters:
            each.grad = None
        objective.backward()
        used = [
            (each, each.grad, *moments, step)
            for each, moments, step in zip(self.parameters, self.moments, self.steps, strict=True)
            if each.grad is not None
        ]
        values, gradients, means, squares, steps = map(list, zip(*used, strict=True))
        with torch.no_grad():
            adam(values, gradients, means, squares, [], steps, lr=self.rate, **_ADAM)


@dataclass(frozen=True)
class Trainer:
    examples: Examples
    network: Any  # the user's, or None
    seed: int
    threads: int
    pretrained: dict[tuple[int, ...], dict[str, np.ndarray]] | None = None  # the weights to start from, by leads

    def train(self, job: Job, report: Report | None = None) -> Trained:
        rng = generator(self.seed, Purpose.TRAINING, job.number)
        torch_seed = None if self.network is None else derive_seed(self.seed, Purpose.TRAINING, job.number)
        threads = worthwhile_threads(self.threads, job.batch_size, job.hidden)
        with torch_settings(threads, torch_seed), torch.enable_grad():
            network = build(self.network, self.examples.encoder, job.leads, job.hidden, rng)
            if self.pretrained:
                set_weights(network, self.pretrained[tuple(job.leads)])
            elif isinstance(network, LeadHeads) and job.starts_linear:
                self._start_linear(network, job, rng)
            # The running average of the weights is what is judged and kept: it has less of the batches' noise.
            judged = network if job.as_in_paper else copy.deepcopy(network)
            rate = job.learning_rate * (_FINE_TUNING if self.pretrained else 1)
            optimiser = _Adam(network, rate)
            held_out = self._held_out(job, rng)
            losses, best, weights, stale = [], math.inf, None, 0
            if self.pretrained or self.examples.encoder.chart:  # training may have nothing to add to the start
                best, weights = self._judge(judged, held_out, job), weights_of(judged)
            for epoch in range(job.epochs):
                network.train()
                training_loss = self._epoch(job, network, judged, optimiser, rng)
                losses.append((training_loss, self._judge(judged, held_out, job)))
                stale = 0 if losses[-1][1] < best * (1 - _LEAST_GAIN) else stale + 1
                if losses[-1][1] < best:
                    best, weights = losses[-1][1], weights_of(judged)
                if report:
                    report((epoch + 1) / job.epochs)
                if stale >= _PATIENCE and not job.as_in_paper:
                    break
        if weights is None:
            raise ValueError(f"Training diverged. Lower the recipe's learning_rate from {job.learning_rate:g}.")
        return Trained(weights, np.array(losses), best)

    def _judge(self, network: nn.Module, held_out: tuple[Tensor, Tensor], job: Job) -> float:
        """A grid's sites share their residuals, so there the scale counts too: it alone says where errors are large."""
        with torch.no_grad():
            objective, loss = _loss(outputs := network.eval()(held_out[0], 1), held_out[1], job)
        if self.examples.encoder.chart and outputs.shape[2] > 1:
            return math.exp(min(objective.item() - _SCALE_WEIGHT, 700))
        return loss

    def _start_linear(self, network: LeadHeads, job: Job, rng: np.random.Generator) -> None:
        encoder, ends = self.examples.encoder, self._ends(job)
        size = encoder.features + len(job.leads) * encoder.fields
        count = int(np.clip(_HELD_OUT_VALUES // size, 8192 if encoder.chart else 256, 1 << 15))
        where, examples = self._at(ends[np.arange(count) * len(ends) // count], rng), len(ends) * encoder.sites
        # A smooth field's forecast rests on small differences, which a penalty for `count` examples would hide.
        length, examples = (encoder.layout.window, examples) if encoder.chart else (1, min(examples, count))
        network.start_linear(*self._tensors(where, job, length, 1), network.past / examples)

    def _ends(self, job: Job) -> np.ndarray:
        return self.examples.usable(job.fold.training_ends(job.segment, max(job.leads)))

    def _epoch(
        self, job: Job, network: nn.Module, average: nn.Module, optimiser: _Adam, rng: np.random.Generator
    ) -> float:
        batches, losses = list(self._batches(job, rng)), []
        pairs = list(zip(average.parameters(), network.parameters(), strict=True))
        for where in batches:
            windows, targets = self._tensors(where, job, job.segment, job.scored)
            objective, loss = _loss(network(windows, job.scored), targets, job)
            optimiser.descend(objective)
            losses.append(loss)
            if average is not network:
                with torch.no_grad():
                    for mean, value in pairs:
                        mean.lerp_(value, 1.5 / len(batches))
        with torch.no_grad():
            for kept, latest in zip(average.buffers(), network.buffers(), strict=True):
                kept.copy_(latest)
        return float(np.mean(losses))

    def _batches(self, job: Job, rng: np.random.Generator) -> Iterator[Where]:
        """The paper's epoch covers each trajectory once. Ours covers each time once, within limits."""
        ends = self._ends(job)
        sites, members = self.examples.encoder.sites, len(self.examples.targets)
        if job.as_in_paper:
            count = math.ceil(len(ends) * members * sites / job.scored / job.batch_size)
        else:
            count = job.batches or int(np.clip(len(ends) * sites // job.batch_size, *_BATCHES_IN_EPOCH))
        for _ in range(count):
            yield self._at(rng.choice(ends, job.batch_size), rng)

    def _held_out(self, job: Job, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        encoder = self.examples.encoder
        window = encoder.layout.window
        ends = self.examples.usable(job.fold.held_out_ends(window, max(job.leads)))
        size, most = max(window * encoder.features, len(job.leads) * encoder.fields), 1 + (encoder.sites > 1)
        count = int(np.clip(_HELD_OUT_VALUES // size, 8192 if encoder.chart else 256, most * _HELD_OUT_EXAMPLES))
        return self._tensors(self._at(ends[np.arange(count) * len(ends) // count], rng), job, window, 1)

    def _at(self, ends: np.ndarray, rng: np.random.Generator) -> Where:
        live, member = self.examples.encoder.live, rng.integers(len(self.examples.targets), size=len(ends))
        return Where(ends, member, live[rng.integers(len(live), size=len(ends))])

    def _tensors(self, where: Where, job: Job, length: int, scored: int) -> tuple[Tensor, Tensor]:
        encoder = self.examples.encoder
        windows = encoder.windows(self.examples.inputs, where, length)
        targets = encoder.targets(self.examples.targets, where, job.leads, scored)
        return torch.from_numpy(np.ascontiguousarray(windows)), torch.from_numpy(np.ascontiguousarray(targets))


def _loss(outputs: Tensor, targets: Tensor, job: Job) -> tuple[Tensor, float]:
    """What is minimised, and the mean squared error to report.

    Outside the paper's recipe, that mean over leads and variables is geometric, so that one percent counts as much at
    a short lead as at a long one. The scale is fitted by a Laplace likelihood, which outliers do not dominate.
    """
    forecast, *log_scale = outputs.unbind(2)
    errors = forecast - targets
    squared = errors.square().mean(dim=(0, 1))
    objective = squared.mean() if job.as_in_paper else (squared + _FLOOR).log().mean()
    loss = objective.item() if job.as_in_paper else objective.exp().item()
    if log_scale:
        sizes = errors.detach().abs()
        relative = sizes / (sizes.mean(dim=(0, 1)) + _FLOOR)
        objective = objective + _SCALE_WEIGHT * (relative * (-log_scale[0]).exp() + log_scale[0]).mean()
    return objective, loss
