"""The networks. Each maps windows (example, step, feature) to (example, step, output, lead, field).

Output 0 is the forecast. Output 1, where there is one, is the logarithm of the residuals' scale.
"""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bamcafe_ext.learning.drivers import TAPS, taps
from bamcafe_ext.learning.examples import Encoder

_GLOBAL_GENERATOR = threading.RLock()
_WORK_FOR_THREADS = 200_000  # multiplications in one step of a batch's smallest product
_LEAST_UNIT = 1e-3  # of a field's spread
_SCALE_STEPS, _SCALE_RIDGE, _WORST_MISS = 6, 1e-3, 10


class Response(nn.Module):
    """What the coming inputs and the model's own run add at each lead, given the state.

    A lead sees no input after its own time.
    """

    def __init__(self, encoder: Encoder, leads: list[int], state: int, hidden: int, **options: Any) -> None:
        super().__init__()
        self.features, self.taps = encoder.drivers.features, torch.from_numpy(taps(leads)).float()
        self.by_state = nn.Linear(state, hidden, **options)
        self.by_inputs = nn.Linear(known := TAPS * self.features + encoder.guiding, hidden, **options)
        outputs = (1 + encoder.layout.with_scale) * encoder.fields
        self.heads = nn.Parameter(torch.empty(len(leads), hidden + known, outputs, **options))

    def forward(self, states: Tensor, coming: Tensor, guides: Tensor) -> Tensor:
        summed = guides
        if self.features:
            coming = coming.unflatten(-1, (-1, self.features))[..., : self.taps.shape[-1], :]
            summed = torch.cat([torch.einsum("lka,esaf->eslkf", self.taps, coming).flatten(-2), guides], dim=-1)
        mixed = torch.tanh(self.by_state(states)[:, :, None] + self.by_inputs(summed))
        return torch.einsum("eslh,lho->eslo", torch.cat([mixed, summed / 4], dim=-1), self.heads)


class LeadHeads(nn.Module):
    """One LSTM, with a linear head for each lead. With no `hidden` units, it is a linear regression."""

    gain: Tensor  # (lead, field): the unit of the forecast, so that a step of training is small beside its errors
    pace: Tensor  # (lead, feature): the unit of the changes in the model's own run

    def __init__(self, encoder: Encoder, leads: list[int], hidden: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.shape = (1 + encoder.layout.with_scale, len(leads), encoder.fields)
        self.with_skip, self.charted = encoder.layout.with_skip, encoder.layout.charted
        self.guided = encoder.features - encoder.guiding * len(leads)  # where those features start
        self.past, self.near, self.window = self.guided - encoder.coming, encoder.near, encoder.layout.window
        # Layers made on the meta device draw nothing from torch's global generator.
        options: dict[str, Any] = {"device": "meta", "dtype": torch.float32}
        self.lstm = nn.LSTM(self.past, hidden, batch_first=True, **options) if hidden else None
        state = hidden + self.with_skip * self.past + self.charted * self.near * (encoder.layout.window - 1)
        self.heads = nn.Linear(state, int(np.prod(self.shape)), **options)
        responds, hidden = encoder.coming or encoder.guiding, max(hidden, 1)
        self.response = Response(encoder, leads, state, hidden, **options) if responds else None
        self.to_empty(device="cpu")
        if self.charted:
            self.register_buffer("gain", torch.ones(self.shape[1:]))
            self.register_buffer("pace", torch.ones(len(leads), encoder.guiding))
        with torch.no_grad():
            for parameter in self.parameters():
                parameter.copy_(torch.from_numpy(rng.uniform(-1, 1, parameter.shape) / hidden**0.5))
            if self.with_skip:  # the LSTM starts with no say, so that stopping early is a safe choice
                self.heads.weight.zero_()
                self.heads.bias.zero_()
            if self.response is not None:
                self.response.heads.zero_()

    def start_linear(self, windows: Tensor, targets: Tensor, ridge: float) -> None:
        """Set the path round the LSTM to the ridge regression of `targets` on the last step.

        Otherwise the long leads of a short record overfit, and stop the training, before the short ones are learned.
        """
        x, y = self._direct(windows, 1)[:, 0].double(), targets.flatten(1).double()
        anomalies = x - x.mean(dim=0)
        gram = anomalies.T @ anomalies / len(x) + ridge * torch.eye(x.shape[1], dtype=x.dtype)
        factors = torch.linalg.lu_factor(gram)

        def fitted(values: Tensor) -> tuple[Tensor, Tensor]:
            """The weights, and what they leave."""
            weights = torch.linalg.lu_solve(*factors, anomalies.T @ values / len(x))
            return weights, values - values.mean(dim=0) - anomalies @ weights

        with torch.no_grad():
            if self.charted:
                y = self._start_guided(windows, y.unflatten(1, self.shape[1:]), fitted, ridge).flatten(1)
            weights, left = fitted(y)
            self.heads.weight[: y.shape[1], -x.shape[1] :] = weights.T
            self.heads.bias[: y.shape[1]] = y.mean(dim=0) - x.mean(dim=0) @ weights
            if self.charted and self.shape[0] > 1:
                self._start_scale(x[:, self.near : self.past], left.abs())

    def _start_scale(self, place: Tensor, sizes: Tensor) -> None:
        """From what is known of the `place`: a few Fisher steps on the likelihood of the errors' `sizes`."""
        x, sizes = place - place.mean(dim=0), sizes / (sizes.mean(dim=0) + 1e-30)
        x, eye = torch.cat([x, torch.ones_like(x[:, :1])], dim=1), torch.eye(x.shape[1] + 1, dtype=x.dtype)
        factors = torch.linalg.lu_factor(x.T @ x / len(x) + _SCALE_RIDGE * eye)
        weights = torch.zeros(len(eye), sizes.shape[1], dtype=x.dtype)
        for _ in range(_SCALE_STEPS):
            misses = (sizes * (-(x @ weights).clip(-10, 10)).exp() - 1).clip(max=_WORST_MISS)
            weights += torch.linalg.lu_solve(*factors, x.T @ misses / len(x) - _SCALE_RIDGE * weights)
        first, outputs = self.heads.in_features - self.near * (self.window - 1) - place.shape[1], sizes.shape[1]
        self.heads.weight[outputs:, first : first + place.shape[1]] = weights[:-1].T
        self.heads.bias[outputs:] = weights[-1] - place.mean(dim=0) @ weights[:-1]

    def _start_guided(self, windows: Tensor, y: Tensor, fitted: Any, ridge: float) -> Tensor:
        """Set the units, and the weights of the model's own run. What is left of `y` is for the other features."""
        changes = windows[:, -1, self.guided :].unflatten(-1, self.pace.shape)
        self.pace.copy_(changes.square().mean(dim=0).sqrt() + _LEAST_UNIT)
        for lead, guide in enumerate((changes / self.pace).unbind(1)):
            # Regressing both sides on the other features first gives the joint weights (Frisch and Waugh 1933).
            guide, left = guide.double(), fitted(y[:, lead])[1]
            new = fitted(guide)[1]
            gram = guide.T @ new / len(y) + ridge * torch.eye(guide.shape[1], dtype=y.dtype)
            weights = torch.linalg.solve(gram, guide.T @ left / len(y))
            self.gain[lead] = (left - new @ weights).std(dim=0) + _LEAST_UNIT
            y[:, lead] = (y[:, lead] - guide @ weights) / self.gain[lead]
            if self.response is not None and len(weights):
                self.response.heads[lead, -len(weights) :, : y.shape[2]] = 4 * weights / self.gain[lead]
        return y

    def _direct(self, windows: Tensor, steps: int) -> Tensor:
        """What goes round the LSTM. On a grid, one step is forecast, and the earlier steps' values go round too."""
        last = windows[:, -steps:, : self.past]
        return torch.cat([last, windows[:, :-1, : self.near].flatten(1)[:, None]], dim=-1) if self.charted else last

    def forward(self, windows: Tensor, steps: int) -> Tensor:
        parts = [] if self.lstm is None else [self.lstm(windows[..., : self.past])[0][:, -steps:]]
        states = torch.cat([*parts, self._direct(windows, steps)], dim=-1) if self.with_skip else parts[0]
        outputs = self.heads(states).unflatten(-1, self.shape)
        if self.response is not None:
            coming, guides = windows[:, -steps:, self.past : self.guided], windows[:, -steps:, self.guided :]
            guides = guides.unflatten(-1, (self.shape[1], guides.shape[-1] // self.shape[1]))
            response = self.response(states, coming, guides / self.pace if self.charted else guides)
            outputs = outputs + response.unflatten(-1, self.shape[::2]).transpose(2, 3)
        return outputs * torch.stack([self.gain, self.gain**0][: self.shape[0]]) if self.charted else outputs


class UsersNetwork(nn.Module):
    def __init__(self, given: Any, encoder: Encoder, leads: int) -> None:
        super().__init__()
        self.shape = (leads, encoder.fields)
        module = (
            copy.deepcopy(given) if isinstance(given, nn.Module) else given(encoder.features, leads * encoder.fields)
        )
        if not isinstance(module, nn.Module):
            raise TypeError(f"The recipe's network made a {type(module).__name__}. Return a torch.nn.Module.")
        self.module = module.float()
        with torch.no_grad():  # gives lazy layers their sizes, and checks the shape before any work
            self.eval()(torch.zeros(2, encoder.layout.window, encoder.features, dtype=torch.float32), 1)

    def forward(self, windows: Tensor, steps: int) -> Tensor:
        result = self.module(windows)
        wanted = (len(windows), *self.shape)
        if not isinstance(result, Tensor) or result.shape not in (wanted, (wanted[0], wanted[1] * wanted[2])):
            found = tuple(result.shape) if isinstance(result, Tensor) else f"a {type(result).__name__}"
            raise ValueError(
                f"The network was given the shape {tuple(windows.shape)} (batch, window, variable) and returned "
                f"{found}. Return {wanted} (batch, lead, variable), flat or not."
            )
        return result.reshape(len(windows), 1, 1, *self.shape)


def build(given: Any, encoder: Encoder, leads: list[int], hidden: int, rng: np.random.Generator) -> nn.Module:
    """Call this inside `torch_settings`."""
    return LeadHeads(encoder, leads, hidden, rng) if given is None else UsersNetwork(given, encoder, len(leads))


def worthwhile_threads(threads: int, examples: int, hidden: int) -> int:
    """Small products run fastest on one thread."""
    return max(1, min(threads, examples * hidden * hidden // _WORK_FOR_THREADS))


@contextmanager
def torch_settings(threads: int, seed: int | None) -> Iterator[None]:
    """Lends torch our thread count and, for a user's network, a seed. Its own come back afterwards.

    Torch and the core share one OpenMP pool and take turns, so their threads never compete.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        if seed is None:
            yield
        else:
            with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(seed)
                yield
    finally:
        torch.set_num_threads(before)


def predict(network: nn.Module, windows: np.ndarray) -> np.ndarray:
    """(example, output, lead, field) at the last step."""
    with torch.no_grad():
        return network(torch.from_numpy(np.ascontiguousarray(windows)), 1)[:, 0].numpy()


def weights_of(network: nn.Module) -> dict[str, np.ndarray]:
    return {name: tensor.detach().numpy().copy() for name, tensor in network.state_dict().items()}


def set_weights(network: nn.Module, weights: dict[str, np.ndarray]) -> None:
    shapes = {name: tuple(tensor.shape) for name, tensor in network.state_dict().items()}
    if shapes != {name: values.shape for name, values in weights.items()}:
        raise ValueError("The saved weights do not fit this network. Give the one that was trained.")
    network.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})
