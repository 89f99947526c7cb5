"""Loops behind the graph's two changes of coordinates, and their reverse-mode derivatives.

Numba compiles them into the graph. Being loops, they serve any number of components with one
compilation. `reflect_with` and `Normal` are the array forms that they are tested against.
"""

import numpy as np


def reflect(free: np.ndarray, frame: np.ndarray, n_components: np.ndarray) -> np.ndarray:
    """Apply the Householder reflections, last first, and turn the result into the frame."""
    size, p, end = frame.shape[0], n_components.item(), len(free)
    rows = np.zeros((p, size))
    for k in range(p - 1, -1, -1):
        begin = end - (size - k - 1)
        length = 1.0
        for j in range(begin, end):
            length += free[j] * free[j]
        rows[k, k] = -1.0
        for c in range(k, p):
            along = rows[c, k]
            for j in range(k + 1, size):
                along += free[begin + j - k - 1] * rows[c, j]
            along *= 2 / length
            rows[c, k] -= along
            for j in range(k + 1, size):
                rows[c, j] -= along * free[begin + j - k - 1]
        end = begin
    columns = np.empty((size, p))
    for i in range(size):
        for c in range(p):
            total = 0.0
            for j in range(size):
                total += frame[i, j] * rows[c, j]
            columns[i, c] = total
    return columns


def reflect_back(free: np.ndarray, frame: np.ndarray, columns: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    """Pull a gradient back through `reflect`; each reflection undoes itself, so nothing was stored."""
    size, p = columns.shape
    rows, back = np.zeros((p, size)), np.zeros((p, size))
    for c in range(p):
        for i in range(size):
            for j in range(size):
                rows[c, j] += frame[i, j] * columns[i, c]
                back[c, j] += frame[i, j] * cotangent[i, c]
    gradient, begin = np.zeros(len(free)), 0
    for k in range(p):
        shift, length = begin - k - 1, 1.0
        for j in range(k + 1, size):
            length += free[shift + j] * free[shift + j]
        for c in range(k, p):
            along, along_back = rows[c, k], back[c, k]
            for j in range(k + 1, size):
                along += free[shift + j] * rows[c, j]
                along_back += free[shift + j] * back[c, j]
            along, along_back = 2 * along / length, 2 * along_back / length
            for j in range(k + 1, size):
                rows[c, j] -= along * free[shift + j]
                back[c, j] -= along_back * free[shift + j]
                gradient[shift + j] += along * back[c, j] - along_back * rows[c, j]
        begin += size - k - 1
    return gradient


def whiten(
    precision: np.ndarray, linear: np.ndarray, standard: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give L⁻ᵀ(L⁻¹b + z) and Σ log |L|, then L (its diagonal inverted) and L⁻¹b for the way back."""
    p, n = linear.shape
    root, half, scores = precision.copy(), linear.copy(), standard.copy()
    for i in range(p):
        for j in range(i + 1):
            for k in range(j):
                for s in range(n):
                    root[i, j, s] -= root[i, k, s] * root[j, k, s]
            if j < i:
                for s in range(n):
                    root[i, j, s] *= root[j, j, s]
                    half[i, s] -= root[i, j, s] * half[j, s]
        for s in range(n):
            root[i, i, s] = 1 / np.sqrt(root[i, i, s])
            half[i, s] *= root[i, i, s]
            scores[i, s] += half[i, s]
    log_root = np.zeros(())
    for i in range(p - 1, -1, -1):
        for k in range(i + 1, p):
            for s in range(n):
                scores[i, s] -= root[k, i, s] * scores[k, s]
        for s in range(n):
            scores[i, s] *= root[i, i, s]
        # One logarithm serves sixteen subjects.
        for begin in range(0, n, 16):
            product = 1.0
            for s in range(begin, min(begin + 16, n)):
                product *= root[i, i, s]
            log_root[()] -= np.log(product)
    return scores, log_root, root, half


def whiten_back(
    scores: np.ndarray, root: np.ndarray, half: np.ndarray, cotangent: np.ndarray, log_cotangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pull gradients back through `whiten`, which reads the precision's lower triangle only."""
    p, n = scores.shape
    standard, weight = cotangent.copy(), log_cotangent.item()
    for i in range(p):
        for k in range(i):
            for s in range(n):
                standard[i, s] -= root[i, k, s] * standard[k, s]
        for s in range(n):
            standard[i, s] *= root[i, i, s]
    linear, precision = standard.copy(), np.zeros((p, p, n))
    for i in range(p - 1, -1, -1):
        for k in range(i + 1, p):
            for s in range(n):
                linear[i, s] -= root[k, i, s] * linear[k, s]
        for s in range(n):
            linear[i, s] *= root[i, i, s]
        for j in range(i + 1):
            for s in range(n):
                precision[i, j, s] = -scores[i, s] * standard[j, s] - linear[i, s] * half[j, s]
    for i in range(p - 1, -1, -1):
        for s in range(n):
            precision[i, i, s] = (precision[i, i, s] + weight * root[i, i, s]) * root[i, i, s] / 2
        for j in range(i, -1, -1):
            if j < i:
                for s in range(n):
                    precision[i, j, s] *= root[j, j, s]
                    precision[j, j, s] -= precision[i, j, s] * root[i, j, s]
            for k in range(j):
                for s in range(n):
                    precision[i, k, s] -= precision[i, j, s] * root[j, k, s]
                    precision[j, k, s] -= precision[i, j, s] * root[i, k, s]
    return precision, linear, standard
