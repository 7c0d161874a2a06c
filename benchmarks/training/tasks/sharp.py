"""Forward problems with thin features, from a uniform sampler that knows nothing of where they are."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from .base import perceptron, slope
from .forward import Forward, line, start_and_ends


class AllenCahn(Forward):
    """u_t = u_xx/10⁴ + 5u − 5u³ from u = x² cos πx, on a periodic network. That start has a kink at x = ±1."""

    start_nodes = 256

    def build(self) -> None:
        self.net = perceptron(3, 32, 32, 32, 32, 1)
        self.nodes = 2 * torch.quasirandom.SobolEngine(2).draw(1024, dtype=self.dtype) - 1
        self.grid = torch.cartesian_prod(line(513)[:-1], line(51))
        self.lay_out()
        self.reference = self.exact(self.grid)

    def lay_out(self) -> None:
        x = line(self.start_nodes + 1)[:-1]
        self.edge, self.edge_values = torch.cartesian_prod(x, -torch.ones(1)), x**2 * (math.pi * x).cos()

    def exact(self, points: Tensor) -> Tensor:
        """On `grid` only, by Fourier collocation."""
        x = np.linspace(-1, 1, 4096, endpoint=False)
        symbol = -1e-4 * (math.pi * np.arange(len(x) // 2 + 1)) ** 2

        def rate(_: float, u: np.ndarray) -> np.ndarray:
            return np.fft.irfft(symbol * np.fft.rfft(u)) + 5 * u * (1 - u * u)

        path = solve_ivp(rate, (0, 1), x**2 * np.cos(math.pi * x), t_eval=np.linspace(0, 1, 51), rtol=1e-8, atol=1e-10)
        return torch.from_numpy(path.y[::8]).flatten()

    def predict(self, points: Tensor) -> Tensor:
        angle = math.pi * points[:, 0]
        return self.net(torch.stack([angle.cos(), angle.sin(), points[:, 1]], 1))[:, 0]

    def residual(self, points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        u = self.predict(points)
        u_x, u_s = slope(u, points).unbind(1)
        return 2 * u_s - 1e-4 * slope(u_x, points)[:, 0] + 5 * u * (u * u - 1)

    def constraints(self) -> Tensor:
        return self.predict(self.edge) - self.edge_values


class Solitons(Forward):
    """Two solitons of u_t + 6uu_x + u_xxx = 0 collide, on [-8, 8] × [-1, 1]. It was kept out of tuning."""

    length, cuts = 8.0, (-32,)

    def lay_out(self) -> None:
        self.edge = start_and_ends(line(96), line(33)[1:])
        edge = self.edge.clone().requires_grad_()
        u = self.exact(edge)
        self.edge_values = torch.cat([u, slope(u, edge)[-32:, 0]]).detach()

    def exact(self, points: Tensor) -> Tensor:
        """Hirota's form: u = 2(log f)_xx, where f is a sum of exponentials."""
        x, t = self.length * points[:, :1], points[:, 1:]
        rates, speeds = points.new_tensor([0.0, 1.0, 2.0, 3.0]), points.new_tensor([0.0, 1.0, 8.0, 9.0])
        shares = (rates * x - speeds * t + points.new_tensor([1.0, 3.0, 3.0, 1.0]).log()).softmax(1)
        return 2 * (shares @ rates**2 - (shares @ rates) ** 2)

    def residual(self, points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        u = self.predict(points)
        u_x, u_t = slope(u, points).unbind(1)
        return u_t + 6 * u * u_x / self.length + slope(slope(u_x, points)[:, 0], points)[:, 0] / self.length**3

    def constraints(self) -> Tensor:
        edge = self.edge.detach().requires_grad_()
        u = self.predict(edge)
        return torch.cat([u, slope(u, edge)[-32:, 0]]) - self.edge_values


class Peak(Forward):
    """Poisson's equation for a peak of width 0.03 off the centre, on a smooth slope."""

    def lay_out(self) -> None:
        square = torch.cartesian_prod(line(25), line(25))
        self.edge = square[square.abs().amax(1) == 1]
        self.edge_values = self.exact(self.edge)

    def _square(self, points: Tensor) -> Tensor:
        return (points - points.new_tensor([0.3, -0.2])).square().sum(1)

    def exact(self, points: Tensor) -> Tensor:
        return (-500 * self._square(points)).exp() + 0.1 * points[:, 0].exp() * points[:, 1].cos()

    def residual(self, points: Tensor) -> Tensor:
        square, points = self._square(points), points.detach().requires_grad_()
        u_x, u_y = slope(self.predict(points), points).unbind(1)
        source = 2000 * (500 * square - 1) * (-500 * square).exp()
        return (slope(u_x, points)[:, 0] + slope(u_y, points)[:, 1] - source) / 100

    def constraints(self) -> Tensor:
        return self.predict(self.edge) - self.edge_values


class Front(Peak):
    """Poisson's equation for a curved step of width 0.05 across the square. It was kept out of tuning."""

    steepness = 20.0

    def lay_out(self) -> None:
        square = torch.cartesian_prod(line(65), line(65))
        self.edge = square[square.abs().amax(1) == 1]
        self.edge_values = self.exact(self.edge)

    def exact(self, points: Tensor) -> Tensor:
        return (self.steepness * ((points + 1.1).norm(dim=1) - 1.5)).tanh()

    def residual(self, points: Tensor) -> Tensor:
        u, radius, points = self.exact(points), (points + 1.1).norm(dim=1), points.detach().requires_grad_()
        source = self.steepness * (1 - u**2) * (1 / radius - 2 * self.steepness * u)
        u_x, u_y = slope(self.predict(points), points).unbind(1)
        return (slope(u_x, points)[:, 0] + slope(u_y, points)[:, 1] - source) / 100
