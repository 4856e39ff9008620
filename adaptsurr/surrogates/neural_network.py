"""A tanh network for each output, with ε from its linearised (Laplace) posterior.

The output layer is solved exactly at every step, and L-BFGS trains the hidden layer on the evidence that results.
This reaches an accuracy that gradient descent on all the weights does not. For ε, the network is then linearised in
all its weights. See MacKay, "A Practical Bayesian Framework for Backpropagation Networks" (1992).

There are H hidden units. A hidden layer is stored as (H, n_z + 1): each unit's weights, then its bias. A unit's slope
is the norm of its starting weights. The priors are normal:

- A hidden weight is centred on its starting value, with a deviation in proportion to its unit's slope.
- An output weight is centred on zero, with a deviation that falls as a power of its unit's slope.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from adaptsurr.basics.spacing import evenly_spaced
from adaptsurr.basics.tensors import F64
from adaptsurr.errors import InputError
from adaptsurr.surrogates.hyperparameters.evidence import evidence
from adaptsurr.surrogates.linear_posterior import LinearPosterior
from adaptsurr.surrogates.scaling import Scaling, standardise

_STEEPEST_SLOPE = 30.0  # per domain width. Steep units let ε grow between samples
_DECAY_POWERS = torch.tensor([0.5, 1, 1.5, 2, 3, 4], dtype=F64)  # of the output weights' priors, from rough to smooth
_HIDDEN_DEVIATION = 0.5  # of a hidden weight's prior, over its unit's slope. More would free the fit and widen ε
BIAS_INPUT = 0.5  # a bias counts as the weight of an input of this size, since the inputs reach only ½
_NUGGETS = torch.logspace(-10, 1, 23, dtype=F64)  # two to a decade. The least keeps the Cholesky factorisation safe

_MOST_TRAINING_SAMPLES = 200  # for the hidden layer, each of whose steps costs n³. The output layer gets them all
_TRAINING_LATTICE = 2**24  # points to a unit of u or v: far coarser than roundoff, and far finer than any nugget

# The training's effort, which trades accuracy against the time of a round.
_MOST_DESCENTS = 4  # runs of L-BFGS, between which the prior and the nugget are chosen again
_MOST_LBFGS_ITERATIONS = 100
_LBFGS_TOLERANCE = 1e-5  # on the change of the loss, which is in log evidence
_LBFGS_HISTORY = 20


@dataclass(frozen=True)
class NeuralNetwork:
    """One hidden layer of tanh units for each output, trained in float64 and warm-started between rounds.

    Before calibration, its ε is three standard deviations of the linearised posterior.

    Attributes:
        width: The number of hidden units.
        seed: The seed of their starting weights.

    Raises:
        InputError: If `width` is not a whole number of at least 2.

    Example:
        >>> import torch
        >>> z = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> asr.NeuralNetwork(width=16).fit(z, z.exp(), domain=[(0, 1)])
        NeuralNetworkModel(16 units, 1 outputs)
    """

    width: int = 64
    seed: int = 0

    unit_free = True  # so the loop may choose the scales

    def __post_init__(self) -> None:
        if not isinstance(self.width, int) or self.width < 2:
            raise InputError(f"width must be a whole number, at least 2; got {self.width!r}.")

    def fit(self, z: Tensor, y: Tensor, domain: Tensor) -> NeuralNetworkModel:
        """Train a network for each output, from the starting weights.

        Args:
            z: The inputs (n, n_z).
            y: The outputs (n, n_g).
            domain: The lower and upper end of each input (n_z, 2).

        Returns:
            The fitted model.

        Raises:
            InputError: If the arguments are not finite, or not of these shapes.
        """
        scaling, u, v = standardise(z, y, domain)
        start = self._starting_layer(n_z=u.shape[1])
        return _train(scaling, u, v, start, hidden=start.expand(v.shape[1], -1, -1))

    def _starting_layer(self, n_z: int) -> Tensor:
        """Return units from gentle to steep, which face in random directions and are centred all over the domain."""
        generator = torch.Generator().manual_seed(self.seed)
        directions = torch.randn(self.width, n_z, dtype=F64, generator=generator)
        slopes = torch.logspace(0, math.log10(_STEEPEST_SLOPE), self.width, dtype=F64)
        weights = slopes[:, None] * directions / directions.norm(dim=1, keepdim=True)
        sobol = torch.quasirandom.SobolEngine(n_z, scramble=True, seed=self.seed)
        centres = sobol.draw(self.width, dtype=F64) - 1 / 2
        biases = -(weights * centres).sum(1, keepdim=True)
        return torch.cat([weights, biases], 1)


@dataclass(frozen=True, repr=False)
class NeuralNetworkModel:
    """A trained network for each output.

    Attributes:
        scaling: The map between z and y, and the standardised u and v in which the other fields are.
        start: The starting hidden layer, which is the centre of its prior (H, n_z + 1).
        hidden: Each output's trained hidden layer (n_g, H, n_z + 1).
        output: The output weights (n_g, H).
        constant: The output biases (n_g,).
        scales: The prior deviations of the output weights, over the amplitude σ (n_g, H).
        leverage: Each output weight, times the prior deviation of its unit's hidden weights, over σ (n_g, H).
        posterior: The posterior of all the weights, for the linearised network.
    """

    scaling: Scaling
    start: Tensor
    hidden: Tensor
    output: Tensor
    constant: Tensor
    scales: Tensor
    leverage: Tensor
    posterior: LinearPosterior

    differentiable = True  # by autograd

    def __repr__(self) -> str:
        return f"NeuralNetworkModel({self.output.shape[1]} units, {len(self.output)} outputs)"

    def predict(self, z: Tensor) -> Tensor:
        activations = _activations(self.scaling.inputs(z), self.hidden)
        return self.scaling.outputs((activations * self.output).sum(-1) + self.constant)

    def error_bound(self, z: Tensor) -> Tensor:
        u = self.scaling.inputs(z).reshape(-1, z.shape[-1])
        epsilon = self.scaling.spread * self.posterior.epsilon(self._features(u))
        return epsilon.reshape(*z.shape[:-1], -1)

    def error_covariance(self, z: Tensor) -> Tensor:
        features = self._features(self.scaling.inputs(z))
        return self.scaling.spread[:, None, None] ** 2 * self.posterior.covariance(features)

    def refit(self, z: Tensor, y: Tensor, domain: Tensor) -> NeuralNetworkModel:
        """Return a new model, whose training starts from this one's hidden layers."""
        scaling, u, v = standardise(z, y, domain)
        return _train(scaling, u, v, self.start, self.hidden)

    def _features(self, u: Tensor) -> Tensor:
        return _weight_jacobian(u, self.hidden, self.scales, self.leverage)


def _activations(u: Tensor, hidden: Tensor) -> Tensor:
    """Return the values (..., n_g, H) of the hidden layers (n_g, H, n_z + 1) at u (..., n_z)."""
    units = hidden.flatten(0, 1)
    activations = torch.tanh(torch.nn.functional.linear(u, units[:, :-1], units[:, -1]))
    return activations.unflatten(-1, hidden.shape[:2])


def _weight_jacobian(u: Tensor, hidden: Tensor, scales: Tensor, leverage: Tensor) -> Tensor:
    """Return the derivative (n_g, m, M) with respect to all M weights, each in units of its prior deviation."""
    activations = _activations(u, hidden)
    inputs_and_bias = torch.nn.functional.pad(u, (0, 1), value=BIAS_INPUT)
    by_hidden_weights = (leverage * (1 - activations**2))[..., None] * inputs_and_bias[:, None, None]
    by_output_weights = scales * activations
    return torch.cat([by_output_weights, by_hidden_weights.flatten(2)], -1).transpose(0, 1)


def _train(scaling: Scaling, u: Tensor, v: Tensor, start: Tensor, hidden: Tensor) -> NeuralNetworkModel:
    """Train the layers `hidden` (n_g, H, n_z + 1) under a prior about `start`, then solve for the output layers."""
    slopes = start[:, :-1].norm(dim=1)
    output_priors = slopes ** -_DECAY_POWERS[:, None]
    output_priors = output_priors / output_priors.norm(dim=1, keepdim=True)
    hidden, scales = _train_hidden_layers(u, v, start, hidden, output_priors)

    features = (scales * _activations(u, hidden)).transpose(0, 1)
    output_posterior = LinearPosterior.fit(features, v, _NUGGETS)
    weights = _ridge_weights(features, v, output_posterior)
    output = scales * weights
    constant = v.mean(0) - (output_posterior.centre * weights).sum(1)

    leverage = output * _HIDDEN_DEVIATION * slopes / output_posterior.variance.sqrt()[:, None]
    return NeuralNetworkModel(
        scaling=scaling,
        start=start,
        hidden=hidden,
        output=output,
        constant=constant,
        scales=scales,
        leverage=leverage,
        posterior=output_posterior.with_features(_weight_jacobian(u, hidden, scales, leverage)),
    )


def _ridge_weights(features: Tensor, v: Tensor, posterior: LinearPosterior) -> Tensor:
    """Return the w (n_g, H) that minimises ‖Φw − v‖² + η‖w‖², for the centred features Φ and outputs v."""
    width = features.shape[-1]
    centred = features - posterior.centre[:, None]
    penalty_rows = posterior.nugget.sqrt()[:, None, None] * torch.eye(width, dtype=F64)
    matrix = torch.cat([centred, penalty_rows], 1)
    target = torch.nn.functional.pad((v - v.mean(0)).T, (0, width))[..., None]
    # "gels" is plain QR. It needs full rank, which the penalty rows give.
    return torch.linalg.lstsq(matrix, target, driver="gels").solution[..., 0]


def _train_hidden_layers(
    u: Tensor, v: Tensor, start: Tensor, hidden: Tensor, output_priors: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each output's trained layer (n_g, H, n_z + 1), and its choice (n_g, H) of the `output_priors` (k, H)."""
    subset = evenly_spaced(len(u), _MOST_TRAINING_SAMPLES)
    inputs = _on_training_lattice(u[subset])
    targets = _on_training_lattice(v[subset])
    layers = []
    chosen_priors = []
    for target, layer in zip(targets.T, hidden, strict=True):
        training = _HiddenLayerTraining(inputs, target, start, layer)
        chosen_priors.append(training.run(output_priors))
        layers.append(training.layer().detach())
    return torch.stack(layers), torch.stack(chosen_priors)


def _on_training_lattice(values: Tensor) -> Tensor:
    """Round the values. Training magnifies roundoff, and on a lattice a change of units hardly ever alters them."""
    return (values * _TRAINING_LATTICE).round() / _TRAINING_LATTICE


class _HiddenLayerTraining:
    """The training of one output's hidden layer, from `layer`, on inputs u (n, n_z) and outputs v (n,).

    The unknown is the layer's change from `start`, in prior deviations, so that its prior is a standard normal.
    """

    def __init__(self, u: Tensor, v: Tensor, start: Tensor, layer: Tensor) -> None:
        self._u = u
        self._centred_v = (v - v.mean())[:, None]
        self._start = start
        slopes = start[:, :-1].norm(dim=1, keepdim=True)
        self._deviation = _HIDDEN_DEVIATION * slopes.repeat(1, start.shape[1])
        self._deviation[:, -1] *= BIAS_INPUT
        self._change = ((layer - start) / self._deviation).requires_grad_()

    def layer(self) -> Tensor:
        return self._start + self._deviation * self._change

    def run(self, output_priors: Tensor) -> Tensor:
        """Choose the output weights' prior and the nugget, and descend, until that choice settles. Return the prior."""
        last_choice = None
        for _ in range(_MOST_DESCENTS):
            with torch.no_grad():
                eigenvalues, eigenvectors = torch.linalg.eigh(self._gram(output_priors))
                scores = evidence(eigenvalues, eigenvectors, self._centred_v, _NUGGETS)
            best = int(scores.log_evidence.argmax())
            choice = (best, scores.nugget[best].item())
            if choice == last_choice:
                break
            last_choice = choice
            self._descend(output_priors[best], scores.nugget[best])
        return output_priors[best]

    def _descend(self, output_prior: Tensor, nugget: Tensor) -> None:
        optimiser = torch.optim.LBFGS(
            [self._change],
            max_iter=_MOST_LBFGS_ITERATIONS,
            tolerance_change=_LBFGS_TOLERANCE,
            history_size=_LBFGS_HISTORY,
            line_search_fn="strong_wolfe",
        )

        def loss_and_gradient() -> Tensor:
            optimiser.zero_grad()
            loss = self._loss(output_prior, nugget)
            loss.backward()
            return loss.detach()

        optimiser.step(loss_and_gradient)

    def _loss(self, output_prior: Tensor, nugget: Tensor) -> Tensor:
        """Return minus the log posterior: ½ log det C + (n/2) log(1 + vᵀC⁻¹v) + ½ ‖change‖², with C = K + ηI."""
        n = len(self._u)
        cholesky = torch.linalg.cholesky(self._gram(output_prior) + nugget * torch.eye(n, dtype=F64))
        misfit = torch.linalg.solve_triangular(cholesky, self._centred_v, upper=False).square().sum()
        return cholesky.diagonal().log().sum() + n / 2 * misfit.log1p() + self._change.square().sum() / 2

    def _gram(self, output_priors: Tensor) -> Tensor:
        """Return the Gram matrix K (..., n, n) of the centred activations, under each prior (..., H)."""
        features = output_priors[..., None, :] * _activations(self._u, self.layer()[None])[:, 0]
        features = features - features.mean(-2, keepdim=True)
        return features @ features.mT
