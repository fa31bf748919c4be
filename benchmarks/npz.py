"""The linear NPZ model as the peers see it: plain arithmetic on any kind of number."""

from typing import Any

# In the order of `rates`'s arguments, and of AUTO's PAR.
DEFAULTS = {
    "q": 0.075, "N0": 0.6, "a": 0.2, "b": 0.2, "c": 0.4, "e": 0.03, "k": 0.05,
    "r": 0.15, "s": 0.04, "alpha": 0.25, "beta": 0.33, "gamma": 0.5, "lam": 0.6, "mu": 0.035,
}  # fmt: skip
START = (0.4, 0.1, 0.05)
STEADY = (0.304038945725, 0.035, 0.07124191262233)


def rates(N: Any, P: Any, Z: Any, values: Any) -> tuple[Any, Any, Any]:
    q, N0, a, b, c, e, k, r, s, alpha, beta, gamma, lam, mu = values
    uptake = N * a * P / ((e + N) * (b + c * P))
    grazing = lam * P * P / (mu * mu + P * P) * Z
    return (
        -uptake + r * P + beta * grazing + gamma * q * Z + k * (N0 - N),
        uptake - r * P - grazing - (s + k) * P,
        alpha * grazing - q * Z,
    )


def values_with(**given: Any) -> tuple[Any, ...]:
    return tuple({**DEFAULTS, **given}.values())
