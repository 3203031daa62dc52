"""Train a network, compile it, check the result, and write files to ship. Needs torch."""

import numpy as np
import torch

import pwsurrogate as pws

DOMAIN = {"flow": (0.0, 1.0), "speed": (0.5, 1.5)}


def pump_head(x: torch.Tensor) -> torch.Tensor:
    """A pump's head, with a dip where it stalls at low flow."""
    flow, speed = x[:, :1], x[:, 1:]
    return speed**2 - 0.6 * flow**2 - 0.2 * torch.exp(-40 * (flow - 0.25 * speed) ** 2)


def train() -> torch.nn.Module:
    torch.manual_seed(0)
    network = torch.nn.Sequential(
        torch.nn.Linear(2, 48),
        torch.nn.Tanh(),
        torch.nn.Linear(48, 48),
        torch.nn.Tanh(),
        torch.nn.Linear(48, 1),
    )
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-2)
    x = torch.rand(256, 2) + torch.tensor([0.0, 0.5])
    for _ in range(600):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(network(x), pump_head(x)).backward()
        optimizer.step()
    return network


network = train()
s = pws.compile(network, DOMAIN, tol=1e-3)
print(s)

x = np.random.default_rng(0).uniform(s.domain.low, s.domain.high, (100_000, 2))
truth = network(torch.tensor(x, dtype=torch.float32)).detach().numpy()
print(f"Largest error on fresh points: {np.abs(s(x) - truth).max():.3g}")
print(f"At flow 0.3 and speed 1: head {s([0.3, 1.0])}, gradient {s.jacobian([0.3, 1.0])[0]}")

s.save("pump.pws")
s.to_onnx("pump.onnx")
s.to_c("pump.c")
s.to_html("pump.html", network)
print("Wrote pump.pws, pump.onnx, pump.c and pump.html")
