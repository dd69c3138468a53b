"""The recursions in plain NumPy: a dense B, a dense table, a loop over nodes. No product code."""

import itertools

import numpy as np

SAMPLE, SNAPSHOT, LINK_LOSS, NODE_USE, DELAY = 0, 1, 3, 5, 6


def uniform(*words):
    """The documented draw: SplitMix64 over (seed, purpose, node, round)."""
    h = 0
    for word in words:
        h = (h + word + 0x9E3779B97F4A7C15) % 2**64
        h = (h ^ h >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        h = (h ^ h >> 27) * 0x94D049BB133111EB % 2**64
        h ^= h >> 31
    return (h >> 11) / 2**53


def push_weights(n, edges):
    A = np.eye(n)
    for source, target in edges:
        A[target, source] = 1
    return A / A.sum(axis=0)


def metropolis_weights(n, pairs):
    degree = np.bincount(np.ravel(pairs), minlength=n)
    W = np.zeros((n, n))
    for a, b in pairs:
        W[a, b] = W[b, a] = 1 / (1 + max(degree[a], degree[b]))
    return W + np.diag(1 - W.sum(axis=0))


def softmax_slopes(scores, label):
    p = np.exp(scores - scores.max())
    return p / p.sum() - np.eye(len(p))[label]


def ridge(z, a, label):
    return (a @ z - label) * a


def logistic(z, a, label):
    return (1 / (1 + np.exp(-a @ z)) - label) * a


def softmax(z, a, label):
    return np.outer(softmax_slopes(z.reshape(-1, len(a)) @ a, label), a).ravel()


def two_layers(hidden, relu):
    def gradient(z, a, label):
        W1 = z[: hidden * len(a)].reshape(hidden, -1)
        W2 = z[hidden * len(a) :].reshape(-1, hidden + 1)
        h = np.maximum(W1 @ a, 0) if relu else 1 / (1 + np.exp(-W1 @ a))
        slopes = softmax_slopes(W2 @ np.append(h, 1), label)
        delta = (slopes @ W2[:, :-1]) * (h > 0 if relu else h * (1 - h))
        return np.append(np.outer(delta, a), np.outer(slopes, np.append(h, 1)))

    return gradient


class Node:
    """Its cost is the mean of its components, each of which is a fixed mini-batch."""

    def __init__(self, number, A, labels, gradient, weight, batch, seed, z):
        self.number, self.seed, self.m = number, seed, -(-len(A) // batch)

        def component(j, z):
            members = range(j, len(A), self.m)
            return weight * self.m / len(A) * sum(gradient(z, A[r], labels[r]) for r in members)

        self.component = component
        self.table = np.array([component(j, z) for j in range(self.m)])
        self.snapshot = z

    def draw(self, k):
        return int(uniform(self.seed, SAMPLE, self.number, k) * self.m)

    def full(self, k, z):
        return np.mean([self.component(j, z) for j in range(self.m)], axis=0)

    def sampled(self, k, z):
        return self.component(self.draw(k), z)

    def saga(self, k, z):
        j = self.draw(k)
        fresh = self.component(j, z)
        g = fresh - self.table[j] + self.table.mean(axis=0)
        self.table[j] = fresh
        return g

    def svrg(self, k, z):
        g = self.sampled(k, z) - self.sampled(k, self.snapshot) + self.full(k, self.snapshot)
        if uniform(self.seed, SNAPSHOT, self.number, k) < 1 / self.m:
            self.snapshot = z
        return g

    def sarah(self, k, z):
        if k % self.period == 0:
            self.g = self.full(k, z)
        else:
            self.g = self.sampled(k, z) - self.sampled(k, self.snapshot) + self.g
        self.snapshot = z
        return self.g


def iterate(nodes, estimator, tracking, order, matrices, alpha, penalty, start, rounds, P=None):
    """Every node's z after `rounds`. `alpha` gives the step of a round."""

    def gradients(k, z):
        return (
            np.array([getattr(n, estimator)(k, v) for n, v in zip(nodes, z, strict=True)])
            + penalty * z
        )

    x, y = np.tile(start, (len(nodes), 1)), np.ones((len(nodes), 1))
    w = g = gradients(0, x)
    for k in range(rounds):
        B = matrices[k % len(matrices)]
        d = w if P is None else w @ P
        x = B @ x - alpha(k) * d if order == "cta" else B @ (x - alpha(k) * d)
        y = B @ y
        fresh = gradients(k + 1, x / y)
        if not tracking:
            w = fresh
        elif order == "cta":
            w = B @ w + fresh - g
        else:
            w = B @ (w + fresh - g)
        g = fresh
    return x / y


def pull_weights(n, edges):
    A = 1.0 * (push_weights(n, edges) > 0)
    return A / A.sum(axis=1, keepdims=True)


# The baselines, as their papers write them. Each yields z after every round. A and B are the row
# and the column stochastic weights; where the weights are doubly stochastic, B is that W.


def push_pull(x, gradients, A, B, alpha, mu):
    w = g = gradients(x)
    while True:
        x = A @ x - alpha * w
        old, g = g, gradients(x)
        w = B @ w + g - old
        yield x


def ab_saga(x, gradients, A, B, alpha, mu):
    w = g = gradients(x)
    while True:
        x = A @ (x - alpha * w)
        old, g = g, gradients(x)
        w = B @ (w + g - old)
        yield x


def extra(x, gradients, A, B, alpha, mu):
    lazy, g = (np.eye(len(B)) + B) / 2, gradients(x)
    before, x = x, B @ x - alpha * g
    while True:
        yield x
        old, g = g, gradients(x)
        before, x = x, 2 * lazy @ x - lazy @ before - alpha * (g - old)


def nids(x, gradients, A, B, alpha, mu):
    lazy, g = (np.eye(len(B)) + B) / 2, gradients(x)
    before, x = x, x - alpha * g
    while True:
        yield x
        old, g = g, gradients(x)
        before, x = x, lazy @ (2 * x - before - alpha * (g - old))


def apd(x, gradients, A, B, alpha, mu):
    beta = np.sqrt(alpha * mu)
    tau, v, y = beta / (1 + beta), x, np.ones((len(x), 1))
    w = g = gradients(x)
    while True:
        u, v = B @ (x - alpha * w), B @ ((1 - beta) * v + beta * x - alpha * w / beta)
        x, y = (1 - tau) * u + tau * v, B @ y
        old, g = g, gradients(x / y)
        w = B @ w + g - old
        yield x / y


def iterate_baseline(recursion, nodes, estimator, A, B, alpha, penalty, start, rounds):
    draws = itertools.count()

    def gradients(z):
        k = next(draws)
        estimates = [getattr(n, estimator)(k, v) for n, v in zip(nodes, z, strict=True)]
        return np.array(estimates) + penalty * z

    iterates = recursion(np.tile(start, (len(nodes), 1)), gradients, A, B, alpha, penalty)
    return next(itertools.islice(iterates, rounds - 1, None))


def hops(n, edges, start):
    """From `start` to each node, breadth first."""
    found = {start: 0}
    for depth in range(1, n):
        found = {b: depth for a, b in edges if a in found} | found
    return [found[i] for i in range(n)]


def on_trees(nodes, edges, alpha, P, mu, start, rounds, is_lost=lambda k, a, b: False):
    """Tree-SAGA: every node's z after each round. `alpha` is 0 while the root waits."""
    n, backwards = len(nodes), [(b, a) for a, b in edges]
    root = min(range(n), key=lambda i: max(hops(n, edges, i)) + max(hops(n, backwards, i)))
    out, back = hops(n, edges, root), hops(n, backwards, root)
    others = [i for i in range(n) if i != root]
    above = {i: min(a for a, b in edges if b == i and out[a] == out[i] - 1) for i in others}
    toward = {i: min(b for a, b in edges if a == i and back[b] == back[i] - 1) for i in others}
    z, heard = np.tile(start, (n, 1)), np.zeros((n, len(start)))

    def with_children(g):
        return [g[i] + sum(heard[c] for c in others if toward[c] == i) for i in range(n)]

    g = [node.saga(0, start) for node in nodes]
    trace, sums = [z], with_children(g)
    for k in range(rounds):
        z = z.copy()
        for i in others:
            if not is_lost(k, above[i], i):
                z[i] = trace[-1][above[i]]
            if not is_lost(k, i, toward[i]):
                heard[i] = sums[i]
        z[root] -= alpha(k) * P @ (with_children(g)[root] / n + mu * z[root])
        g = [node.saga(k + 1, point) for node, point in zip(nodes, z, strict=True)]
        trace, sums = [*trace, z], with_children(g)
    return np.array(trace)
