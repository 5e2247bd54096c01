"""RSGD against geoopt, torch.optim.SGD, and the definition of momentum."""

import geoopt
import pytest
import torch
from helpers import MANIFOLDS, assert_same, give_gradients, parameters, parameters_on, twins
from hypothesis import given
from hypothesis import strategies as st

from rsgd_torch import RSGD, Grassmann

MOMENTA = [
    {"momentum": 0.9},
    {"momentum": 0.8, "dampening": 0.3, "weight_decay": 0.1},
    {"momentum": 0.7, "nesterov": True, "maximize": True},
]
TUNED = [geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact, Grassmann]


def test_the_table_has_every_manifold_that_geoopt_ships():
    shipped = {
        kind
        for kind in vars(geoopt.manifolds).values()
        if isinstance(kind, type) and issubclass(kind, geoopt.Manifold)
    }
    covered = {type(factory()) for factory, _ in MANIFOLDS.values()}
    assert shipped - covered == {geoopt.Manifold, geoopt.Stiefel}  # both abstract


@pytest.mark.parametrize("foreach", [None, False])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", MANIFOLDS)
def test_steps_equal_geoopts(name, count, foreach):
    ours = parameters(name, count)
    theirs = twins(ours)
    options = {"lr": 0.02, "weight_decay": 0.1, "stabilize": 3}
    optimizers = (
        RSGD(ours, foreach=foreach, **options),
        geoopt.optim.RiemannianSGD(theirs, **options),
    )
    for _ in range(5):
        give_gradients(ours, theirs)
        for optimizer in optimizers:
            optimizer.step()
        assert_same(ours, theirs)


def defined_step(
    param, buffer, lr, momentum, dampening=0, weight_decay=0, nesterov=False, maximize=False
):
    manifold, point = param.manifold, param.data
    gradient = (-param.grad if maximize else param.grad) + weight_decay * point
    gradient = manifold.egrad2rgrad(point, gradient)
    buffer = gradient if buffer is None else momentum * buffer + (1 - dampening) * gradient
    direction = gradient + momentum * buffer if nesterov else buffer
    param.data, buffer = manifold.retr_transp(point, -lr * direction, buffer)
    return buffer


@pytest.mark.parametrize("options", MOMENTA, ids=["heavy-ball", "damped", "nesterov"])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", MANIFOLDS)
def test_momentum_is_torchs_and_is_transported(name, count, options):
    ours = parameters(name, count)
    theirs, buffers = twins(ours), [None] * count
    optimizer = RSGD(ours, lr=0.01, **options)
    for _ in range(4):
        give_gradients(ours, theirs)
        before = [param.grad.clone() for param in ours]
        optimizer.step()
        with torch.no_grad():
            buffers = [
                defined_step(p, b, 0.01, **options) for p, b in zip(theirs, buffers, strict=True)
            ]
        assert_same(ours, theirs)
        carried = [optimizer.state[param]["momentum_buffer"] for param in ours]
        # geoopt's own SPD transport differs by up to 2e-9 between a matrix and a stack of them.
        assert_same(carried, buffers, 1e-8 if name == "spd-single" else 1e-10)
        assert_same([param.grad for param in ours], before, 0)


@pytest.mark.parametrize("foreach", [None, False])
@pytest.mark.parametrize("options", [{}, *MOMENTA])
def test_plain_parameters_equal_torch_sgd(options, foreach):
    ours = [torch.nn.Parameter(torch.randn(shape)) for shape in [(3, 2), (), (5,)]]
    ours.append(torch.nn.Parameter(torch.randn(3, dtype=torch.complex64)))
    theirs = twins(ours)
    optimizers = (
        RSGD(ours, 0.1, foreach=foreach, **options),
        torch.optim.SGD(theirs, 0.1, **options),
    )
    for step in range(4):
        give_gradients(ours, theirs)
        before = ours[1].grad.clone()
        if step == 0:
            ours[0].grad = theirs[0].grad = None
        for optimizer in optimizers:
            optimizer.step()
        assert_same(ours, theirs, 1e-6)
        assert torch.equal(ours[1].grad, before)


@given(
    kind=st.sampled_from(TUNED),
    columns=st.integers(1, 12),
    extra_rows=st.sampled_from([0, 1, 5, 60]),
    count=st.sampled_from([1, 2, 17]),
    lr=st.sampled_from([1e-4, 0.01, 0.1]),
    options=st.sampled_from([{}, *MOMENTA]),
)
def test_float32_kernels_give_the_plain_float64_step(kind, columns, extra_rows, count, lr, options):
    torch.manual_seed(0)
    exact = parameters_on(kind(), (columns + extra_rows, columns), count)
    fast = twins(exact, torch.float32)
    optimizers = RSGD(fast, lr, **options), RSGD(exact, lr, foreach=False, **options)
    for _ in range(3):
        give_gradients(fast, exact)
        for optimizer in optimizers:
            optimizer.step()
    assert_same(fast, exact, 3e-5)


@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("kind", TUNED)
def test_large_products_give_the_plain_step(kind, by_columns, momentum):
    exact = parameters_on(kind(), (600, 96))
    fast = twins(exact, torch.float32)
    if by_columns:
        fast[0].data = fast[0].data.T.contiguous().T
    for params, foreach in ((fast, None), (exact, False)):
        torch.manual_seed(1)
        optimizer = RSGD(params, 0.003, momentum, foreach=foreach)
        for _ in range(2):
            params[0].grad = torch.empty_like(params[0].data).copy_(torch.randn(600, 96))
            optimizer.step()
    assert_same(fast, exact, 1e-5)


@pytest.mark.parametrize("lr", [1.0, 30.0])
@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize(
    "name", ["canonical-thin", "canonical-square", "qr-large", "qr-stack", "grassmann-stack"]
)
def test_long_steps_give_the_plain_step(name, momentum, lr):
    ours = parameters(name, 2)
    theirs = twins(ours)
    give_gradients(ours, theirs)
    for params in ours, theirs:
        params[1].grad *= 1e-4  # a short step in the same stack
    RSGD(ours, lr, momentum).step()
    RSGD(theirs, lr, momentum, foreach=False).step()
    assert_same(ours, theirs, 1e-8)


@pytest.mark.parametrize("method", ["egrad2rgrad", "retr"])
@pytest.mark.parametrize("on_instance", [False, True])
@pytest.mark.parametrize("kind", [*TUNED, geoopt.Sphere, geoopt.Euclidean, geoopt.PoincareBall])
def test_overrides_are_never_bypassed(kind, on_instance, method):
    shapes = []

    def halved(self, x, u):
        shapes.append(x.shape)
        with torch.enable_grad():  # an override may use autograd
            half = torch.autograd.grad((t := torch.ones((), requires_grad=True)) / 2, t)[0]
        return getattr(kind, method)(self, x, u * half)

    if on_instance:
        manifold = kind()
        setattr(manifold, method, halved.__get__(manifold))
    else:
        manifold = type("Own", (kind,), {method: halved})()
    ours = parameters_on(manifold, (6, 2), 2)
    theirs = twins(ours)
    give_gradients(ours, theirs)
    RSGD(ours, lr=0.1).step()
    assert shapes == [(6, 2)] * 2
    geoopt.optim.RiemannianSGD(theirs, lr=0.1).step()
    assert_same(ours, theirs)


def test_a_learned_curvature_is_stepped_in_geoopts_order():
    def train(optimizer_class):
        torch.manual_seed(0)
        ball = geoopt.PoincareBall(learnable=True).double()
        first, second = parameters_on(ball, (3,), 2)
        params = [first, ball.isp_c, second]
        optimizer = optimizer_class(params, lr=0.05)
        for _ in range(3):
            optimizer.zero_grad()
            ball.dist(first, second).backward()
            optimizer.step()
        return params

    assert_same(train(RSGD), train(geoopt.optim.RiemannianSGD))


@pytest.mark.parametrize("name", ["poincare", "lorentz", "sphere", "euclidean"])
def test_sparse_steps_equal_geoopts_and_leave_other_rows_alone(name):
    factory, shape = MANIFOLDS[name]
    ours = parameters_on(factory().double(), (10, *shape[1:]))
    theirs, start = twins(ours), ours[0].detach().clone()
    optimizers = RSGD(ours, lr=0.05), geoopt.optim.SparseRiemannianSGD(theirs, lr=0.05)
    for rows in ([1, 4, 4], [4, 7]):
        values = torch.randn(len(rows), *shape[1:], dtype=torch.float64)
        for (param,), optimizer in zip((ours, theirs), optimizers, strict=True):
            param.grad = torch.sparse_coo_tensor(
                [rows], values.clone(), start.shape, check_invariants=True
            )
            optimizer.step()
        assert_same(ours, theirs)
    assert (ours[0] != start).flatten(1).any(1).nonzero().flatten().tolist() == [1, 4, 7]


@pytest.mark.parametrize("options", MOMENTA)
def test_sparse_momentum_treats_each_row_as_a_parameter(options):
    (table,) = parameters_on(geoopt.PoincareBall().double(), (4, 3))
    rows = [geoopt.ManifoldParameter(row.clone(), manifold=table.manifold) for row in table.data]
    optimizers = RSGD([table], 0.1, **options), RSGD(rows, 0.1, **options)
    for touched in ([0, 1, 2], [1], [0, 1]):
        target = torch.randn(len(touched), 3, dtype=torch.float64)
        for optimizer in optimizers:
            optimizer.zero_grad()
        (
            torch.nn.functional.embedding(torch.tensor(touched), table, sparse=True) * target
        ).sum().backward()
        (torch.stack([rows[i] for i in touched]) * target).sum().backward()
        for optimizer in optimizers:
            optimizer.step()
        assert_same(table, rows)


def test_a_sparse_step_does_no_work_on_the_whole_table():
    from torch.utils._python_dispatch import TorchDispatchMode

    class Sizes(TorchDispatchMode):
        largest = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if (
                isinstance(result, torch.Tensor)
                and not result.is_sparse
                and "index_copy" not in str(func)
            ):
                self.largest = max(self.largest, result.numel())
            return result

    (table,) = parameters_on(geoopt.PoincareBall(), (10_000, 4), dtype=torch.float32)
    optimizer = RSGD([table], 0.1, momentum=0.9, weight_decay=0.1, error_if_nonfinite=True)
    torch.nn.functional.embedding(torch.tensor([3, 9]), table, sparse=True).sum().backward()
    optimizer.step()  # makes the momentum buffer
    with Sizes() as sizes:
        optimizer.step()
    assert 0 < sizes.largest <= 8


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["poincare", "stereographic", "sphere-projection"])
def test_a_step_past_the_balls_edge_ends_where_geoopts_does(name, dtype):
    ours = parameters(name, 2, dtype)
    theirs = twins(ours)
    give_gradients(ours, theirs, scale=100)
    RSGD(ours, lr=1).step()
    geoopt.optim.RiemannianSGD(theirs, lr=1).step()
    assert_same(ours, theirs, 100 * torch.finfo(dtype).eps)
