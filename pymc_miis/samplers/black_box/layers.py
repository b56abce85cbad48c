"""The layers of a flow, with their derivatives and inverses. Points are columns.

Each layer is the identity where its parameters are zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.native.arrays import exp_in_place, log_in_place
from pymc_miis.native.calls import compiled

_REACH = 5.0  # sds beyond which a coordinate moves the others no further
_WIDEST_POWER = 1.1  # the log of the highest power that a bend gives a tail
_LARGEST_EXPONENT = 30.0  # reached only where the density is nil; keeps a fit's loss finite


class Pass(NamedTuple):
    """A layer's images and log Jacobians, and their reverse-mode derivative.

    `pull_back` maps a loss's slopes in those two to its slopes in the points and the parameters.
    """

    images: NDArray
    log_jacobians: NDArray
    pull_back: Callable[[NDArray, NDArray], tuple[NDArray, NDArray]]


def affine(parameters: NDArray, points: NDArray) -> Pass:
    """The parameters are a matrix less the identity, and then a column of shifts.

    Its log Jacobian is the same for all points, and is left out.
    """
    images = points + parameters[:, :-1] @ points + parameters[:, -1:]

    def pull_back(slopes: NDArray, _: NDArray) -> tuple[NDArray, NDArray]:
        return np.empty(0), np.column_stack([slopes @ points.T, slopes.sum(axis=1)])

    return Pass(images, np.zeros(points.shape[1]), pull_back)


def bend(parameters: NDArray, points: NDArray) -> Pass:
    """The sinh-arcsinh transform (Jones and Pewsey, 2009), with a power for each tail.

    With t = arcsinh(x), the image is scale * sinh(power t + tilt (sqrt(1 + t^2) - 1) + skew). The
    parameters' columns set the right tail's power + tilt, the left one's power - tilt, the skew
    and the scale.
    """
    images, log_jacobians, angles, steepness = _bend(parameters, points)

    def pull_back(slopes: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        return _bend_back(parameters, points, angles, images, steepness, slopes, weights)

    return Pass(images, log_jacobians, pull_back)


@compiled
def _shape(row: NDArray) -> tuple[float, float, float, float]:
    right, left = np.exp(_WIDEST_POWER * np.tanh(row[0])), np.exp(_WIDEST_POWER * np.tanh(row[1]))
    return (right + left) / 2, (right - left) / 2, row[2], np.exp(row[3])


@compiled
def _bend(parameters: NDArray, points: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    images, angles, steepness = np.empty_like(points), np.empty_like(points), np.empty_like(points)
    log_jacobians, slope = np.zeros(points.shape[1]), np.empty(points.shape[1])
    for i in range(len(points)):
        power, tilt, skew, scale = _shape(parameters[i])
        x, angle, image, steep = points[i], angles[i], images[i], steepness[i]
        for n in range(len(x)):
            slope[n] = np.sqrt(1 + x[n] * x[n])
            angle[n] = abs(x[n]) + slope[n]
        log_in_place(angle)
        for n in range(len(x)):
            angle[n] = np.copysign(angle[n], x[n])
            radius = np.sqrt(1 + angle[n] * angle[n])
            bent = power * angle[n] + tilt * (radius - 1) + skew
            image[n] = min(max(bent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
            slope[n] = (power * radius + tilt * angle[n]) / (radius * slope[n])
        exp_in_place(image)
        for n in range(len(x)):
            growth, decay = scale / 2 * image[n], scale / 2 / image[n]
            image[n], steep[n] = growth - decay, growth + decay
            slope[n] *= steep[n]
        log_in_place(slope)
        for n in range(len(x)):
            log_jacobians[n] += slope[n]
    return images, log_jacobians, angles, steepness


@compiled
def _bend_back(
    parameters: NDArray,
    points: NDArray,
    angles: NDArray,
    images: NDArray,
    steepness: NDArray,
    slopes: NDArray,
    weights: NDArray,
) -> tuple[NDArray, NDArray]:
    in_points, in_parameters = np.empty_like(points), np.empty_like(parameters)
    for i in range(len(points)):
        power, tilt, _, _ = _shape(parameters[i])
        in_power = in_tilt = in_skew = in_scale = 0.0
        for n in range(points.shape[1]):
            angle, stretch = angles[i, n], 1 / np.sqrt(1 + points[i, n] ** 2)
            narrowing = 1 / np.sqrt(1 + angle * angle)
            side = angle * narrowing
            rate = power + tilt * side
            in_bent = slopes[i, n] * steepness[i, n] + weights[n] * images[i, n] / steepness[i, n]
            in_rate = weights[n] / rate
            in_angle = in_bent * rate + in_rate * tilt * narrowing**3
            in_points[i, n] = (in_angle - weights[n] * points[i, n] * stretch) * stretch
            in_power += in_bent * angle + in_rate
            in_tilt += in_bent * ((1 + angle * angle) * narrowing - 1) + in_rate * side
            in_skew += in_bent
            in_scale += slopes[i, n] * images[i, n] + weights[n]
        for tail, sign in enumerate((1.0, -1.0)):
            growth = (power + sign * tilt) * _WIDEST_POWER / np.cosh(parameters[i, tail]) ** 2
            in_parameters[i, tail] = (in_power + sign * in_tilt) / 2 * growth
        in_parameters[i, 2], in_parameters[i, 3] = in_skew, in_scale
    return in_points, in_parameters


@compiled
def unbend(parameters: NDArray, images: NDArray) -> NDArray:
    points = np.empty_like(images)
    for i in range(len(images)):
        power, tilt, skew, scale = _shape(parameters[i])
        product = power**2 - tilt**2
        for n in range(images.shape[1]):
            level = np.arcsinh(images[i, n] / scale) - skew + tilt
            points[i, n] = np.sinh((power * level - tilt * np.sqrt(level**2 + product)) / product)
    return points


def triangular(parameters: NDArray, points: NDArray) -> Pass:
    """Shift and scale each coordinate by quadratics in those before it (Papamakarios et al., 2017).

    The parameters' rows give each coordinate's shift and log scale in turn. Their columns are for
    the constant, and then for each coordinate's value and square. Those for later ones are zero.
    """
    features = _features(points)
    outputs = parameters @ features
    images, log_jacobians = _standardise(points, outputs)

    def pull_back(slopes: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        in_outputs = _standardise_back(outputs, images, slopes, weights)
        in_parameters = in_outputs @ features.T
        in_points = _features_back(points, parameters.T @ in_outputs, in_outputs, in_parameters)
        return in_points, in_parameters

    return Pass(images, log_jacobians, pull_back)


@compiled
def _features(points: NDArray) -> NDArray:
    features = np.ones((2 * len(points) + 1, points.shape[1]))
    for i in range(len(points)):
        for n in range(points.shape[1]):
            clipped = min(max(points[i, n], -_REACH), _REACH)
            features[2 * i + 1, n], features[2 * i + 2, n] = clipped, (clipped * clipped - 1) / 2
    return features


@compiled
def _standardise(points: NDArray, outputs: NDArray) -> tuple[NDArray, NDArray]:
    """This replaces each log scale among the outputs by the inverse of the scale."""
    images, log_jacobians = np.empty_like(points), np.zeros(points.shape[1])
    for i in range(len(points)):
        shift, shrinkage = outputs[2 * i], outputs[2 * i + 1]
        for n in range(len(shift)):
            shrinkage[n] = min(max(-shrinkage[n], -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
            log_jacobians[n] += shrinkage[n]
        exp_in_place(shrinkage)
        for n in range(len(shift)):
            images[i, n] = (points[i, n] - shift[n]) * shrinkage[n]
    return images, log_jacobians


@compiled
def _standardise_back(
    outputs: NDArray, images: NDArray, slopes: NDArray, weights: NDArray
) -> NDArray:
    in_outputs = np.empty_like(outputs)
    for i in range(len(images)):
        for n in range(images.shape[1]):
            in_outputs[2 * i, n] = -slopes[i, n] * outputs[2 * i + 1, n]
            in_outputs[2 * i + 1, n] = -slopes[i, n] * images[i, n] - weights[n]
    return in_outputs


@compiled
def _features_back(
    points: NDArray, in_features: NDArray, in_outputs: NDArray, in_parameters: NDArray
) -> NDArray:
    """This also clears the slopes of the parameters that must stay zero."""
    in_points = np.empty_like(points)
    for i in range(len(points)):
        for n in range(points.shape[1]):
            indirect = in_features[2 * i + 1, n] + in_features[2 * i + 2, n] * points[i, n]
            in_points[i, n] = indirect * (abs(points[i, n]) < _REACH) - in_outputs[2 * i, n]
        for j in range(2 * i + 1, in_parameters.shape[1]):
            in_parameters[2 * i, j] = in_parameters[2 * i + 1, j] = 0.0
    return in_points


@compiled
def solve_triangular(parameters: NDArray, images: NDArray) -> NDArray:
    points, features = np.empty_like(images), np.ones(parameters.shape[1])
    for n in range(images.shape[1]):
        for i in range(len(images)):
            shift = log_scale = 0.0
            for j in range(2 * i + 1):
                shift += parameters[2 * i, j] * features[j]
                log_scale += parameters[2 * i + 1, j] * features[j]
            log_scale = min(max(log_scale, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
            points[i, n] = shift + images[i, n] * np.exp(log_scale)
            clipped = min(max(points[i, n], -_REACH), _REACH)
            features[2 * i + 1], features[2 * i + 2] = clipped, (clipped * clipped - 1) / 2
    return points
