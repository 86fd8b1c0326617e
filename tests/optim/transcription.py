"""The paper's algorithms 1 and 2, and the rule of lr="auto", in dense NumPy and always in sample space.

`o` has a column for each sample, as in the paper.
"""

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


class AutoTranscription(Transcription):
    """The rule as docs/method.md states it."""

    def __init__(self, theta):
        super().__init__(theta)
        self.k, self.due, self.radius, self.kappa, self.last = 0, 0, 0.03, None, None
        self.replaced, self.persistence, self.excess, self.scale = 0.0, 0.0, 0.0, 1.0
        self.measured, self.average = None, 0.9

    @staticmethod
    def centred(values):
        values = (values - values.mean(0)) / (len(values) - 1) ** 0.5
        return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values

    def probe(self, o, e, energies_at, along):
        def trimmed(values):
            return np.clip(values, -5 * np.abs(values).mean(), 5 * np.abs(values).mean())

        d = self.radius * along / np.linalg.norm(along)
        behind, here, ahead = (self.centred(energies_at(self.theta + sign * d)) for sign in (-1, 0, 1))
        u, c = trimmed(d @ o), trimmed((ahead - behind) / 2)
        bend = np.linalg.norm(trimmed(ahead - 2 * here + behind)) / np.linalg.norm(e)
        self.radius = min(self.radius * min((0.03 / bend) ** (0.2 if self.k else 0.5), 2), 0.15)
        if u @ c > 0:
            self.kappa = (u @ c / (u @ u)) ** 0.4 * (self.kappa or u @ c / (u @ u)) ** 0.6
        self.kappa = self.kappa or np.linalg.norm(c) / np.linalg.norm(u)
        self.due = self.k + min(max(self.k // 2, 1), 20)

    def step(self, jacobian, energies_at, scale):
        o, energies, previous = self.centred(jacobian).T, energies_at(self.theta), self.delta
        clipped = self.clip(energies.real) + 1j * self.clip(energies.imag)
        e = self.centred(clipped if np.iscomplexobj(jacobian) else clipped.real)
        inverse = o @ np.linalg.inv(o.T @ o + self.damping * np.eye(len(e)))
        if self.k:
            self.replaced += 0.1 * (previous @ inverse @ (o.T @ previous) / (previous @ previous) - self.replaced)
            self.persistence += 0.1 * (e @ self.last / np.linalg.norm(e) / np.linalg.norm(self.last) - self.persistence)
        fresh = max(self.replaced - 0.6 * max(self.persistence, 0), 0)
        paper = self.adaptive_momentum(o)
        self.measured = paper if self.k == self.due else self.measured
        self.average += 0.1 * (self.measured - self.average)
        gain = min(0.1 + 1.5 * (1 - self.average), 0.45)
        allowed = max(1.5, 5 * gain)
        momentum = min(
            1 - 0.3 * self.scale * (1 - self.average), 1 - gain / np.clip(self.excess, 1, allowed) + fresh, 0.995
        )
        self.delta = momentum * previous - inverse @ (momentum * o.T @ previous + e)
        if self.k == self.due:
            self.probe(o, e, energies_at, previous if self.k else self.delta)
        excess, diagonal = gain / self.kappa * np.linalg.norm(self.delta) / self.radius, (o**2).sum() / len(e)
        self.damping = np.clip(self.damping * min(excess / allowed, 2) ** 0.2, 2e-4 * diagonal, 10 * diagonal)
        self.theta = self.theta + scale * gain / self.kappa / max(excess, 1) * self.delta
        self.k, self.last, self.excess, self.scale = self.k + 1, e, excess, scale
