"""Trains a plan's networks, and measures their errors."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.cluster import on_workers
from bamcafe_ext._runtime.progress import part, progress
from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.learning.examples import Encoder, Examples
from bamcafe_ext.learning.plan import Job, Plan
from bamcafe_ext.learning.predictor import Committee, Network, Predictor
from bamcafe_ext.learning.splits import Fold
from bamcafe_ext.learning.training import Trained, Trainer

_RESIDUAL_VALUES = 1 << 22
_RESIDUAL_ROWS = (500, 5000)
_RESIDUAL_FIELDS = (24, 500)  # on a grid, whose sites pool their errors
_POOLED = 20_000
_LEAST_CRPS_GAIN = 0.001
_PRETRAINING_EPOCHS, _PRETRAINING_BATCHES = 15, 100


def fit(
    plan: Plan, examples: Examples, simulated: Examples | None, draws: int, seed: int, threads: int, client: Any
) -> tuple[Predictor, xr.Dataset, bool]:
    """The predictor, the losses by network and epoch, and whether it was pretrained on the `simulated` examples."""
    trainer, jobs, pretrained = Trainer(examples, plan.recipe.network, seed, threads), plan.jobs, False
    trained = [] if simulated and plan.recipe.pretrain else _train(trainer, jobs, client)
    if simulated:
        rows = range(len(simulated.inputs.year))
        changes: dict[str, Any] = {"fold": Fold((rows,), rows), "batches": _PRETRAINING_BATCHES}
        first = {
            tuple(job.leads): dataclasses.replace(job, epochs=min(job.epochs, _PRETRAINING_EPOCHS), **changes)
            for job in jobs
        }
        results = _train(dataclasses.replace(trainer, examples=simulated), list(first.values()), client)
        weights = {leads: result.weights for leads, result in zip(first, results, strict=True)}
        tuned = _train(dataclasses.replace(trainer, pretrained=weights), jobs, client)
        pretrained = (
            not trained or sum(np.log(one.best / other.best) for one, other in zip(tuned, trained, strict=True)) < 0
        )
        trained = tuned if pretrained else trained
    networks = [Network(job.leads, job.hidden, result.weights) for job, result in zip(jobs, trained, strict=True)]
    committee = Committee(examples.encoder, networks, plan.recipe.network)

    encoder, rng = examples.encoder, generator(seed, Purpose.TRAINING)
    errors, scale = _errors(plan, committee, examples, rng, threads)
    scaled = np.full(errors.shape[-1], plan.recipe.spread == "state")
    if plan.recipe.spread == "auto" and plan.layout.with_scale:
        least = 0 if encoder.chart else _LEAST_CRPS_GAIN  # a grid's many errors can show a small gain
        scaled = (_gain(errors, scale, encoder, rng) > least).repeat(encoder.sites)
    residuals = np.where(scaled, errors / scale, errors)
    if encoder.chart:
        residuals = encoder.chart.pooled(residuals, encoder.observed, draws, rng)
    return Predictor(committee, residuals, scaled), _history(trained), bool(pretrained)


def _gain(errors: np.ndarray, scale: np.ndarray, encoder: Encoder, rng: np.random.Generator) -> np.ndarray:
    """The share (field,) of the CRPS that the scale saves."""
    by_field = (*errors.shape[:2], encoder.fields, -1)
    if encoder.chart:
        rows, sites = rng.integers(len(errors), size=_POOLED), rng.choice(encoder.live, _POOLED)
        errors, scale = (each.reshape(by_field)[rows, ..., sites] for each in (errors, scale))
    constant, varying = (_crps(errors, factor).reshape(by_field[1:]) for factor in (np.ones_like(scale), scale))
    return np.asarray(1 - (varying.sum(axis=-1) / np.maximum(constant.sum(axis=-1), 1e-30)).mean(axis=0))


def _train(trainer: Trainer, jobs: list[Job], client: Any) -> list[Trained]:
    if client is not None:
        return on_workers(client, Trainer.train, dataclasses.replace(trainer, threads=1), jobs)
    with progress("Training") as report:
        return [trainer.train(job, part(report, done, 1, len(jobs))) for done, job in enumerate(jobs)]


def committees(plan: Plan, committee: Committee) -> dict[Fold, Committee]:
    """The networks that never saw each fold's held-out rows."""
    pairs = list(zip(plan.jobs, committee.networks, strict=True))
    return {
        job.fold: dataclasses.replace(committee, networks=[each for other, each in pairs if other.fold == job.fold])
        for job in plan.jobs
    }


def _errors(
    plan: Plan, committee: Committee, examples: Examples, rng: np.random.Generator, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """The errors and their predicted scales (residual, lead, variable). A fold's come from its own networks."""
    encoder, leads = examples.encoder, committee.leads
    folds = committees(plan, committee)
    limits = _RESIDUAL_FIELDS if encoder.chart else _RESIDUAL_ROWS
    count = max(int(np.clip(_RESIDUAL_VALUES // (len(leads) * encoder.observed.size), *limits)) // len(folds), 1)
    parts = []
    for fold, own in folds.items():
        ends_of = fold.training_ends if plan.recipe.residuals == "training" else fold.held_out_ends
        ends = examples.usable(ends_of(plan.layout.window, max(leads)))
        size = min(count, len(ends) * len(examples.targets))
        end, member = ends[np.arange(size) * len(ends) // size], np.arange(size) % len(examples.targets)
        forecast, scale = own(examples.inputs, end, member, threads)
        outcome = encoder.targets(examples.targets, encoder.at_every_site(end, member), leads)[:, 0]
        parts.append((encoder.by_variable(outcome) - forecast, scale))
    errors, scale = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if encoder.sites > 1 and not encoder.chart:
        # Sites that are observed alike share their errors. Turning whole rows keeps the dependence among sites.
        orders = encoder.space.symmetries(encoder.observed)
        for row, turn in enumerate(rng.choice(len(orders), len(errors))):
            for values in (errors, scale):
                by_site = values[row].reshape(len(leads), encoder.fields, encoder.sites)
                by_site[:] = by_site[..., orders[turn]]
    return errors, scale


def _crps(errors: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The mean CRPS (lead, variable) of each row's scale times all the rows' scaled errors, against its own error."""
    scores = np.empty(errors.shape[1:])
    size = len(errors)
    weights = (2 * np.arange(size) - (size - 1))[:, None]
    for lead in range(len(scores)):
        z = errors[:, lead].astype(float) / scale[:, lead]
        order = z.argsort(axis=0)
        z, factor = np.take_along_axis(z, order, 0), np.take_along_axis(scale[:, lead], order, 0)
        distance = (weights * z + z.sum(axis=0) - 2 * z.cumsum(axis=0) + z) / size  # the mean |z_i − z_j| over j
        scores[lead] = (factor * (distance - distance.mean(axis=0) / 2)).mean(axis=0)
    return scores


def _history(trained: list[Trained]) -> xr.Dataset:
    losses = np.full((len(trained), max(len(result.losses) for result in trained), 2), np.nan)
    for row, result in zip(losses, trained, strict=True):
        row[: len(result.losses)] = result.losses
    return xr.Dataset(
        {name: (("network", "epoch"), losses[..., i]) for i, name in enumerate(("training_loss", "validation_loss"))},
        {"epoch": np.arange(1, losses.shape[1] + 1)},
    )
