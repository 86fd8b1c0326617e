"""The paper's algorithms 1 and 2 in dense NumPy, always in sample space. `o` has a column for each sample, as there."""

import numpy as np


class Transcription:
    def __init__(self, theta, lr=0.02, damping=1e-3, norm_constraint=1e-3, energy_clip=5.0, clip_scale="std", eps=None):
        self.theta = np.asarray(theta).astype(float)
        self.delta = np.zeros_like(self.theta)
        self.lr, self.damping, self.norm_constraint = lr, damping, norm_constraint
        self.energy_clip, self.clip_scale = energy_clip, clip_scale
        self.eps = eps or np.finfo(float).eps
        self.projector = self.size = None

    def clip(self, energies):
        if self.energy_clip is None:
            return energies
        spread = energies.std() if self.clip_scale == "std" else np.abs(energies - energies.mean()).mean()
        return np.clip(
            energies, energies.mean() - self.energy_clip * spread, energies.mean() + self.energy_clip * spread
        )

    def adaptive_momentum(self, o):
        values, vectors = np.linalg.eigh(o.T @ o)
        values, vectors = values[::-1], vectors[:, ::-1]
        self.rank = int((values > len(values) * self.eps * values[0]).sum())
        self.alpha = min(values.sum() ** 2 / (values**2).sum(), self.rank)
        size = int(np.ceil(self.alpha))
        # Where equal eigenvalues leave the paper's subspace open, average its projector over the choices.
        shares = (np.arange(len(values)) < size).astype(float)
        tied = np.isclose(values, values[size - 1], rtol=1e-11, atol=0)
        shares[tied] = shares[tied].mean()
        projector = (vectors * shares) @ vectors.T
        self.beta = 1.0 if self.projector is None else (projector * self.projector).sum() ** 0.5
        shared = min(size, self.size or size)
        self.projector, self.size = projector, size
        return 1 - (1 - min(self.beta / shared**0.5, 1) ** 0.5) * (1 - (self.alpha / self.rank) ** 0.25)

    def step(self, jacobian, energies, momentum, weights=None):
        """Step with the given momentum, and return the one that the adaptive rule chooses."""
        jacobian, energies, n = np.asarray(jacobian), np.asarray(energies), len(energies)
        if weights is None:
            energies = self.clip(energies.real) + 1j * self.clip(energies.imag)
            weights, scale = np.full(n, 1 / n), np.full(n, (n - 1) ** -0.5)
        else:
            weights = np.asarray(weights)
            scale = np.sqrt(weights)
        o, e = (jacobian - weights @ jacobian).T * scale, (energies - weights @ energies) * scale
        ones = np.outer(np.sqrt(weights), np.sqrt(weights))
        if np.iscomplexobj(o):
            o, e, ones = np.hstack([o.real, o.imag]), np.hstack([e.real, e.imag]), np.kron(np.eye(2), ones)
        zeta = momentum * o.T @ self.delta + e.real
        self.delta = momentum * self.delta - o @ np.linalg.solve(self.damping * np.eye(len(e)) + o.T @ o + ones, zeta)
        limit = np.inf if self.norm_constraint is None else self.norm_constraint**0.5 / np.linalg.norm(self.delta)
        self.theta += self.delta * min(self.lr, limit)
        return self.adaptive_momentum(o)
