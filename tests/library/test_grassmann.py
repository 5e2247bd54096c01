import geoopt
import numpy as np
import pymanopt
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from rsgd_torch import RSGD, Grassmann

MANIFOLD = Grassmann()


def draw(*shape):
    point = MANIFOLD.random(*shape, dtype=torch.float64).data
    return point, MANIFOLD.proju(point, torch.randn_like(point))


@given(st.integers(1, 5), st.integers(1, 8), st.integers(0, 100))
def test_it_agrees_with_pymanopt(rank, extra, seed):
    torch.manual_seed(seed)
    peer = pymanopt.manifolds.Grassmann(rank + extra, rank)
    (x, u), (y, _) = draw(rank + extra, rank), draw(rank + extra, rank)
    ambient = torch.randn_like(x)
    for ours, theirs, args in [
        (MANIFOLD.proju, peer.projection, (x, ambient)),
        (MANIFOLD.egrad2rgrad, peer.euclidean_to_riemannian_gradient, (x, ambient)),
        (MANIFOLD.retr, peer.retraction, (x, u)),
        (MANIFOLD.transp, peer.transport, (x, y, u)),
        (MANIFOLD.logmap, peer.log, (x, y)),
        (MANIFOLD.dist, peer.dist, (x, y)),
        (MANIFOLD.inner, peer.inner_product, (x, u, u)),
    ]:
        np.testing.assert_allclose(ours(*args), theirs(*(arg.numpy() for arg in args)), atol=1e-7)
    ours, theirs = MANIFOLD.expmap(x, u), peer.exp(x.numpy(), u.numpy())
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-10)


@pytest.mark.parametrize("length", [1e-9, 0.3, 1.5])
def test_the_logarithm_undoes_the_exponential_on_a_stack(length):
    x, u = draw(4, 7, 3)
    u *= length / MANIFOLD.norm(x, u, keepdim=True)
    y = MANIFOLD.expmap(x, u) @ torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64)).Q
    assert_close(MANIFOLD.logmap(x, y), u, atol=1e-13, rtol=1e-5)
    assert_close(MANIFOLD.dist(x, y), torch.full((4,), length).double(), atol=0, rtol=1e-5)


def test_the_retraction_is_of_second_order():
    x, u = draw(7, 3)
    long, short = (
        MANIFOLD.dist(MANIFOLD.retr(x, h * u), MANIFOLD.expmap(x, h * u)) for h in (1e-2, 1e-3)
    )
    assert long / short == pytest.approx(1000, rel=0.01)


def test_the_gradient_of_the_squared_distance_is_the_logarithm():
    (x, u), (y, _) = draw(7, 3), draw(7, 3)
    ahead, behind = (MANIFOLD.dist(MANIFOLD.retr(x, h * u), y) ** 2 for h in (1e-6, -1e-6))
    assert_close((ahead - behind) / 2e-6, MANIFOLD.inner(x, -2 * MANIFOLD.logmap(x, y), u))


@pytest.mark.parametrize("scale", [0, 1])
@pytest.mark.parametrize("method", [MANIFOLD.retr, MANIFOLD.expmap])
def test_autograd_passes_through(method, scale):
    x, u = draw(5, 2)
    assert torch.autograd.gradcheck(
        lambda v: method(x, MANIFOLD.proju(x, v)), (scale * u).requires_grad_()
    )


def test_random_points_are_uniform():
    points = MANIFOLD.random(4000, 4, 2)
    assert points.manifold is MANIFOLD
    assert MANIFOLD.check_point_on_manifold(points)
    assert not MANIFOLD.check_point_on_manifold(2 * points)
    assert_close((points @ points.mT).mean(0), torch.eye(4) / 2, atol=0.02, rtol=0)
    with pytest.raises(ValueError, match="r <= n"):
        MANIFOLD.random(2, 4)


@pytest.mark.parametrize("kind", [RSGD, geoopt.optim.RiemannianSGD, geoopt.optim.RiemannianAdam])
def test_optimizers_find_the_leading_eigenvectors(kind):
    basis = geoopt.ManifoldParameter(draw(6, 2)[0], manifold=MANIFOLD)
    optimizer, values = kind([basis], lr=0.05), torch.arange(6.0, 0, -1).double()
    for _ in range(300):
        optimizer.zero_grad()
        (-values @ basis.square()).sum().backward()
        optimizer.step()
    assert MANIFOLD.dist(basis, MANIFOLD.origin(6, 2, dtype=torch.float64)) < 1e-2
