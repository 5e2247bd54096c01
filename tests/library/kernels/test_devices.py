"""Fake CUDA tensors show where tensors are made and when the host waits. Real ones need a GPU."""

import geoopt
import pytest
import torch
from helpers import (
    MANIFOLDS,
    assert_same,
    each_optimizer,
    give_gradients,
    orthonormality_error,
    parameters,
    slots,
    step_together,
    twins,
)
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rsgd_torch import (
    RSGD,
    IncreasingBatchSampler,
    RiemannianAdam,
    RiemannianAdamW,
    riemannian_grad_norm,
    tensor_loader,
)
from rsgd_torch.kernels.precision import full_precision
from rsgd_torch.kernels.stiefel_qr import StiefelQR

KERNELS = [
    name for name in MANIFOLDS if name.startswith(("canonical", "qr", "grassmann", "orthogonal"))
]
KERNELS += ["sphere", "stiefel-exact", "euclidean", "lorentz", "sphere-exact", "stereographic"]
KERNELS += ["spd"]
# These look at a result on the host: for an error code, or for the size of their output.
WAITING = {"_linalg_check_errors", "nonzero", "masked_select", "_unique2", "unique_consecutive"}
SWITCHES = torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


class Watch(TorchDispatchMode):
    """Counts waits, and answers each read so that the fast path, or else the safe one, is taken."""

    def __init__(self, fast):
        super().__init__()
        self.fast, self.reads, self.strays = fast, 0, []
        self.products = set()  # their types, and whether TF32 was allowed

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in ("_local_scalar_dense", "item", "is_nonzero"):
            self.reads += 1
            return self.fast if args[0].dtype is torch.bool else (0.0 if self.fast else 1e9)
        if name in ("allclose", "equal"):
            self.reads += 1
            return True
        self.reads += name in WAITING
        if name.rstrip("_").endswith("mm"):
            self.products.add((args[0].dtype, torch.backends.cuda.matmul.allow_tf32))
        result = func(*args, **(kwargs or {}))
        from_device = any(getattr(each, "is_cuda", False) for each in tree_leaves(args))
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, torch.Tensor)
                and not tensor.is_cuda
                and (tensor.dim() or from_device)
            ):
                self.strays.append(func)
        return result


@pytest.fixture
def fake_cuda():
    # TorchScript would compile geoopt's functions for a real GPU.
    with torch.jit.optimized_execution(False), FakeTensorMode():
        yield


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    reset_precision()


def reset_precision():
    torch.set_float32_matmul_precision("highest")
    for switch in SWITCHES:
        switch.fp32_precision = "none"


def fake_parameters(name, count):
    factory, shape = MANIFOLDS[name]
    params = [torch.empty(shape, device="cuda") for _ in range(count)]
    with torch.device("cuda"):
        manifold = factory()
    for param in params:
        param.manifold, param.grad = manifold, torch.empty(shape, device="cuda")
    return params


@pytest.mark.parametrize(
    "kind, options, count, fast",
    [
        (RSGD, {}, 1, True),
        (RSGD, {}, 2, False),
        (RSGD, {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1}, 1, False),
        (RiemannianAdam, {"amsgrad": True, "weight_decay": 0.1}, 2, True),
        (RiemannianAdamW, {}, 1, True),
    ],
)
@pytest.mark.parametrize("name", KERNELS)
def test_a_step_stays_on_its_device_in_full_float32_and_waits_once_at_most(
    name, kind, options, count, fast, fake_cuda, tf32
):
    params = fake_parameters(name, count)
    optimizer = kind(params, **options)
    with Watch(fast):
        optimizer.step()  # the first also checks that the points lie on their manifold
    with Watch(fast) as watch:
        optimizer.step()
        norm = riemannian_grad_norm(params[:1])
    assert watch.strays == []
    if name != "spd":  # which raises at a singular point, and transports as geoopt does
        assert watch.reads <= name.startswith(("canonical", "grassmann"))
    assert not any(rounded for _, rounded in watch.products)
    if fast and MANIFOLDS[name][0]().ndim == 2:
        assert watch.products == {(torch.float32, False)}
    assert torch.get_float32_matmul_precision() == "high" and torch.backends.cuda.matmul.allow_tf32
    assert all(tensor.is_cuda for tensor in [norm, *slots(optimizer)])


@pytest.mark.parametrize("switch", SWITCHES, ids=["all", "cuda", "cpu"])
def test_a_backends_own_setting_outlasts_overlapping_steps_and_an_error(switch, request):
    request.addfinalizer(reset_precision)
    switch.fp32_precision = "tf32"
    before = [each.fp32_precision for each in SWITCHES]
    with pytest.raises(KeyError), full_precision(torch.ones(1)):
        with full_precision(torch.ones(1)):
            pass
        assert torch.backends.mkldnn.matmul.fp32_precision != "tf32"
        raise KeyError
    assert [each.fp32_precision for each in SWITCHES] == before
    switch.fp32_precision = "none"
    assert {each.fp32_precision for each in SWITCHES} == {"none"}


@pytest.mark.parametrize("lr", [1e3, 1e12, 1e30])
def test_a_qr_step_that_does_not_wait_stays_on_the_manifold_however_long(lr):
    class Elsewhere(torch.Tensor):
        is_cpu = False

    x = geoopt.EuclideanStiefel().random(1024, 100).data.as_subclass(Elsewhere)
    rank_one = torch.randn(1024, 1) * torch.randn(100)
    assert orthonormality_error(StiefelQR(None).descend(x, rank_one, lr)) < 1e-5


@each_optimizer
def test_a_rate_on_the_device_is_not_read_back(fake_cuda, make):
    optimizer = make(fake_parameters("sphere", 3) + fake_parameters("euclidean", 2))
    optimizer.param_groups[0]["lr"] = torch.empty((), device="cuda")
    with Watch(True):
        optimizer.step()
    with Watch(True) as watch:
        optimizer.step()
    assert (watch.reads, watch.strays) == (0, [])


@each_optimizer
def test_a_rate_on_a_device_gives_the_step_of_a_number(make):
    class Elsewhere(torch.Tensor):
        is_cpu = False

    ours = parameters("canonical-thin", 2) + parameters("euclidean", 2) + parameters("lorentz")
    theirs, options = twins(ours), {"weight_decay": 0.1, "foreach": False}
    rate = torch.tensor([0.02], dtype=torch.float64).as_subclass(Elsewhere)
    step_together(3, (ours, make(ours, rate, **options)), (theirs, make(theirs, 0.02, **options)))


@each_optimizer
def test_the_default_device_does_not_matter(make, each_path):
    params = parameters("sphere") + parameters("euclidean") + parameters("grassmann")
    reference = twins(params)
    give_gradients(params, reference)
    batches = list(IncreasingBatchSampler(range(9), 4, 3))
    with torch.device("meta"):
        make(params, 0.1).step()
        assert list(IncreasingBatchSampler(range(9), 4, 3)) == batches
    make(reference, 0.1).step()
    assert_same(params, reference, 0)


@each_optimizer
@needs_gpu
@pytest.mark.parametrize("name", KERNELS)
def test_a_gpu_gives_the_cpus_step(name, make):
    on_cpu, manifold = parameters(name, 3), MANIFOLDS[name][0]().double().cuda()
    on_gpu = [geoopt.ManifoldParameter(p.detach().cuda(), manifold=manifold) for p in on_cpu]
    optimizers = make(on_cpu, 0.01), make(on_gpu, 0.01)
    for _ in range(3):
        give_gradients(on_cpu)
        for here, there in zip(on_cpu, on_gpu, strict=True):
            there.grad = here.grad.cuda()
        for optimizer in optimizers:
            optimizer.step()
    assert_same(on_cpu, [param.cpu() for param in on_gpu], 1e-9)


@needs_gpu
def test_tensor_loader_keeps_batches_on_a_gpu():
    ((batch,),) = tensor_loader(torch.arange(5, device="cuda"), batch_sampler=[[3, 1]])
    assert batch.is_cuda
    assert batch.tolist() == [3, 1]
