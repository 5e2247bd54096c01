"""Fake CUDA tensors show where tensors are made and when the host waits. Real ones need a GPU."""

import geoopt
import pytest
import torch
from helpers import MANIFOLDS, assert_same, give_gradients, parameters, twins
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rsgd_torch import RSGD, IncreasingBatchSampler, riemannian_grad_norm, tensor_loader

KERNELS = [name for name in MANIFOLDS if name.startswith(("canonical", "qr", "grassmann"))]
KERNELS += ["sphere", "stiefel-exact", "euclidean", "lorentz", "sphere-exact", "stereographic"]
aten = torch.ops.aten
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


class Watch(TorchDispatchMode):
    """Answers each read of a value so that the fast path, or else the safe one, is taken."""

    def __init__(self, fast):
        super().__init__()
        self.fast, self.reads, self.strays = fast, 0, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in (aten._local_scalar_dense, aten.item, aten.is_nonzero):
            self.reads += 1
            return self.fast if args[0].dtype is torch.bool else (0.0 if self.fast else 1e9)
        if func.overloadpacket in (aten.allclose, aten.equal):
            self.reads += 1
            return True
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.dim() and tensor.device.type != "cuda":
                self.strays.append(func)
        return result


@pytest.fixture
def fake_cuda():
    # TorchScript would compile geoopt's functions for a real GPU.
    with torch.jit.optimized_execution(False), FakeTensorMode():
        yield


def fake_parameters(name, count):
    factory, shape = MANIFOLDS[name]
    params = [torch.empty(shape, device="cuda") for _ in range(count)]
    with torch.device("cuda"):
        manifold = factory()
    for param in params:
        param.manifold, param.grad = manifold, torch.empty(shape, device="cuda")
    return params


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("options", [{}, {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1}])
@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("name", KERNELS)
def test_a_group_stays_on_its_device_and_waits_once_at_most(name, count, options, fast, fake_cuda):
    params = fake_parameters(name, count)
    optimizer = RSGD(params, **options)
    with Watch(fast):
        optimizer.step()  # the first also checks that the points lie on their manifold
    with Watch(fast) as watch:
        optimizer.step()
        norm = riemannian_grad_norm(params)
    assert watch.strays == []
    assert watch.reads <= 1
    assert norm.is_cuda
    assert all(entry["momentum_buffer"].is_cuda for entry in optimizer.state.values())


def test_a_rate_on_the_device_is_not_read_back(fake_cuda):
    optimizer = RSGD(fake_parameters("sphere", 3))
    optimizer.param_groups[0]["lr"] = torch.empty((), device="cuda")
    with Watch(True):
        optimizer.step()
    with Watch(True) as watch:
        optimizer.step()
    assert (watch.reads, watch.strays) == (0, [])


def test_the_default_device_does_not_matter():
    params = parameters("canonical-thin") + parameters("qr-large") + parameters("grassmann")
    reference = twins(params)
    give_gradients(params, reference)
    batches = list(IncreasingBatchSampler(range(9), 4, 3))
    with torch.device("meta"):
        RSGD(params, 0.1, 0.9).step()
        assert list(IncreasingBatchSampler(range(9), 4, 3)) == batches
    RSGD(reference, 0.1, 0.9).step()
    assert_same(params, reference, 0)


@needs_gpu
@pytest.mark.parametrize("momentum", [0, 0.9])
@pytest.mark.parametrize("name", KERNELS)
def test_a_gpu_gives_the_cpus_step(name, momentum):
    on_cpu, manifold = parameters(name, 3), MANIFOLDS[name][0]().double().cuda()
    on_gpu = [geoopt.ManifoldParameter(p.detach().cuda(), manifold=manifold) for p in on_cpu]
    optimizers = RSGD(on_cpu, 0.01, momentum), RSGD(on_gpu, 0.01, momentum)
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
