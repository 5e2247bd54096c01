"""Far from the origin, float32 steps are float64's to the accuracy that float32 can hold."""

import math

import geoopt
import pytest
import torch
from helpers import caught, each_optimizer, slots, twins
from torch.nn.functional import normalize

from rsgd_torch import RiemannianAdam, riemannian_grad_norm

PATHS = pytest.mark.parametrize("options", [{}, {"foreach": False, "stabilize": 3}], ids=str)
STEPS, LR = 20, 0.01


def directions():
    return normalize(torch.randn(100, 5, dtype=torch.float64))


def on_lorentz(radius):
    space = (math.sinh(radius) * directions()).float().double()
    return geoopt.Lorentz().double().projx(torch.cat([space[:, :1], space], 1))


def distance_gradient(manifold, point, target):
    point = point.detach().double().requires_grad_()
    return torch.autograd.grad(manifold.dist(point, target).sum(), point)[0]


@PATHS
@each_optimizer
@pytest.mark.parametrize("radius", [6, 9])
def test_lorentz(radius, make, options, each_path):
    lorentz = geoopt.Lorentz().double()
    exact = geoopt.ManifoldParameter(on_lorentz(radius), manifold=lorentz)
    single = geoopt.ManifoldParameter(exact.detach().float(), manifold=geoopt.Lorentz())
    start, target = exact.detach().clone(), on_lorentz(radius)
    optimizers = make([single], lr=LR, **options), make([exact], lr=LR, foreach=False)
    for step in range(STEPS):
        # Of unit length, with a part along the sphere of this radius.
        pull = distance_gradient(lorentz, exact, target) * (-1) ** (step // 4)
        pull[:, 1:] += torch.randn(100, 5) / math.cosh(radius)
        single.grad = pull.float()
        exact.grad = single.grad.double()
        assert caught(optimizers[0].step) == []
        optimizers[1].step()
    assert all(each.isfinite().all() for each in slots(optimizers[0]))
    rebuilt = lorentz.projx(single.detach().double())
    torch.testing.assert_close(single.data, rebuilt.float(), atol=0, rtol=2e-7)
    assert lorentz.dist(start, exact).median() > LR
    assert lorentz.dist(rebuilt, exact).max() < 2e-6 * math.sinh(radius)


def test_a_loaded_second_moment_may_differ_along_a_row():
    ours = geoopt.ManifoldParameter(on_lorentz(1), manifold=geoopt.Lorentz().double())
    (plain,) = twins([ours])
    grad, second = torch.randn_like(ours), torch.rand_like(ours)
    second[::2] = second[::2, :1]
    for param, foreach in (ours, None), (plain, False):
        optimizer, param.grad = RiemannianAdam([param], lr=LR, foreach=foreach), grad
        optimizer.step()
        optimizer.state[param]["exp_avg_sq"].copy_(second)
        optimizer.step()
    torch.testing.assert_close(ours.data, plain.data, atol=1e-12, rtol=0)


def wrapped(lorentz, nested):
    scaled = geoopt.Scaled(lorentz, 2.0)
    parts = (scaled, 6), (geoopt.PoincareBall(), 2), (geoopt.EuclideanStiefel(), (2, 1))
    return geoopt.ProductManifold(*parts) if nested else scaled


@each_optimizer
@pytest.mark.parametrize("nested", [False, True])
def test_lorentz_inside_another_manifold_steps_as_geoopts_does_in_float64(nested, make):
    start = on_lorentz(6)
    if nested:
        start = torch.cat([start, 0.1 * directions()[:, :2], normalize(directions()[:, :2])], 1)
    single = geoopt.ManifoldParameter(start.float(), wrapped(geoopt.Lorentz(), nested))
    exact = geoopt.ManifoldParameter(start.clone(), wrapped(geoopt.Lorentz(), nested).double())
    exact.manifold.projx = lambda x: x  # with a method of the user's, it takes geoopt's own step
    optimizers = make([single], lr=LR, stabilize=3), make([exact], lr=LR)
    for _ in range(STEPS):
        single.grad = torch.randn_like(single.data) / math.cosh(6)
        exact.grad = single.grad.double()
        for optimizer in optimizers:
            optimizer.step()
    assert (exact - start).abs().max() > 0.1
    torch.testing.assert_close(single.data, exact.data.float(), atol=2e-3, rtol=1e-4)
    norms = [float(riemannian_grad_norm([each])) for each in (single, exact)]
    assert norms[0] == pytest.approx(norms[1], rel=1e-3)


def test_the_gradient_of_a_distance_has_unit_length_at_radius_9():
    point = geoopt.ManifoldParameter(on_lorentz(9).float(), manifold=geoopt.Lorentz())
    lorentz = geoopt.Lorentz().double()
    point.grad = distance_gradient(lorentz, lorentz.projx(point.double()), on_lorentz(1)).float()
    assert riemannian_grad_norm([point]) == pytest.approx(math.sqrt(100), rel=1e-3)


class WithFloat32Edge(geoopt.PoincareBall):
    def retr(self, x, u, *, dim=-1):
        return geoopt.manifolds.stereographic.math.project(x + u, k=self.k, eps=4e-3)


@PATHS
@each_optimizer
@pytest.mark.filterwarnings("ignore:.*does not lie on its manifold")
@pytest.mark.parametrize("radius", [6, 9])
def test_the_ball(radius, make, options, each_path):
    """geoopt's float32 ball ends at radius 6.2, and the first step draws a point back to that."""
    ball = WithFloat32Edge().double()
    start = (math.tanh(radius / 2) * directions()).float()
    single = geoopt.ManifoldParameter(start, manifold=geoopt.PoincareBall())
    (exact,) = twins([single], torch.float64)
    exact.manifold, target = ball, 0.99 * directions()
    optimizers = make([single], lr=LR, **options), make([exact], lr=LR)
    for step in range(STEPS):
        single.grad = distance_gradient(ball, exact, target).float() * (-1) ** (step // 4)
        exact.grad = single.grad.double()
        for optimizer in optimizers:
            optimizer.step()
        assert single.manifold.check_point_on_manifold(single)
    assert all(each.isfinite().all() for each in slots(optimizers[0]))
    # geoopt's own transport, which the plain step uses, cancels more.
    assert ball.dist(single.double(), exact).max() < (1e-2 if options else 2e-3)
