"""Test matrices, built in float64 on the CPU."""

import torch


def with_eigenvalues(values):
    basis = torch.linalg.qr(torch.randn(len(values), len(values), dtype=torch.float64)).Q
    matrix = basis * values.double() @ basis.T
    return (matrix + matrix.T) / 2


def saddle(n, m):
    jacobian = torch.randn(m, n, dtype=torch.float64) / n**0.5
    upper = torch.cat([with_eigenvalues(torch.linspace(1, 3, n)), jacobian.T], 1)
    return torch.cat([upper, torch.cat([jacobian, jacobian.new_zeros(m, m)], 1)])


def relative_error(found, expected):
    found, expected = found.cpu().double(), expected.cpu().double()
    return ((found - expected).norm() / expected.norm()).item()
