"""The code of docs/trainers.md takes the plain loop's steps, in one process and under torchrun.

Run as a script, this imports the frameworks, which is most of the cost, and forks for each rank.
"""

import gc
import json
import multiprocessing
import os
import re
import socket
import sys
import warnings
from copy import deepcopy
from pathlib import Path
from types import ModuleType, SimpleNamespace

import released_recipes
import torch
import torch.distributed as dist
from helpers import ROOT, code_blocks, orthonormality_error, python
from torch.nn.functional import cross_entropy, mse_loss
from torch.testing import assert_close
from torch.utils.data import DataLoader

from rsgd_torch import RSGD, IncreasingBatchSampler, WarmupDecayLR

NAMES = "shared", "Trainer", "Lightning", "Accelerate", "PEFT", "tokens", "FSDP2", "skorch", "hooks"
BLOCKS = dict(zip(NAMES, code_blocks(ROOT / "docs/trainers.md"), strict=True))
CHECKPOINTS = {  # of step 3, inside the first epoch
    "Trainer": "output/checkpoint-3",
    "Lightning": "saved/epoch=0-step=3.ckpt",
    "Accelerate": "step-3",
}


def test_the_recipes_and_the_notebook_on_adapters(tmp_path):
    python(__file__, cwd=tmp_path, HF_HUB_OFFLINE="1", CUDA_VISIBLE_DEVICES="", MPLBACKEND="agg")


def refuse_our_warnings():
    """They name their caller's module, so they are known by the file that raises them."""
    warn = warnings.warn

    def strict(message, category=None, stacklevel=1, *more, **options):
        if Path(sys._getframe(1).f_code.co_filename).is_relative_to(ROOT / "rsgd_torch"):
            raise AssertionError(message)
        warn(message, category, stacklevel + 1, *more, **options)

    warnings.warn = strict


class Counted(list):
    """A data set that knows how many rows have been read and not yet used."""

    waiting = most = 0

    def __getitem__(self, index):
        if not isinstance(index, slice):
            self.waiting += 1
            self.most = max(self.most, self.waiting)
        return super().__getitem__(index)


def run(page, name, resume=None):
    page.resume = resume
    exec(BLOCKS[name], vars(page))
    if dist.is_initialized():
        dist.barrier()  # the first rank has written its checkpoints
    return getattr(page, "model", None)


def plain_run(page, batches):
    """One process, a whole batch for each step, and the mean over its tokens."""
    optimizer, scheduler = page.new_optimizers(model := page.new_model())
    for batch in batches:
        optimizer.zero_grad()
        logits = model(batch["input_ids"]).logits
        cross_entropy(logits[:, :-1].mT, batch["labels"][:, 1:]).backward()
        optimizer.step()
        scheduler.step()
    assert scheduler.last_epoch == page.plan.total_steps
    return model


def assert_same(model, other, tolerance=0.0):
    assert_close(model.state_dict(), other.state_dict(), atol=tolerance, rtol=0)
    factors = [param for param in model.parameters() if hasattr(param, "manifold")]
    assert len(factors) == 2
    assert max(orthonormality_error(factor.T) for factor in factors) < 1e-5


def check_trainers(page, plain, resumed):
    for name, checkpoint in CHECKPOINTS.items():
        assert_same(unbroken := run(page, name), plain, 2e-5)
        if name in resumed:
            assert_same(run(page, name, checkpoint), unbroken)


def check_with_the_sampler(page):
    sampler = IncreasingBatchSampler(page.dataset, page.plan, num_replicas=1)
    loader = DataLoader(page.dataset, batch_sampler=sampler)
    plain = plain_run(page, [batch for _ in range(page.plan.epochs) for batch in loader])
    assert max(map(page.plan, range(page.plan.total_steps))) > 16
    page.dataset = rows = Counted(page.dataset)

    def use(module, inputs):
        if isinstance(module, torch.nn.Embedding):
            rows.waiting -= len(inputs[0])

    with torch.nn.modules.module.register_module_forward_pre_hook(use):
        check_trainers(page, plain, resumed=CHECKPOINTS)
    assert (rows.most, rows.waiting) == (4, 0)  # one micro-batch at a time


def check_peft(page):
    trained = run(page, "PEFT")
    loaded = page.PeftModel.from_pretrained(page.new_base(), page.folder, is_trainable=True)
    assert_same(page.constrain(loaded, "*.lora_A.*.weight"), trained)
    expected = trained(page.tokens).logits
    assert not torch.allclose(page.new_base()(page.tokens).logits, expected, atol=1e-3)
    for merged in (page.merged, deepcopy(trained).merge_and_unload()):
        assert_close(merged(page.tokens).logits, expected)
        assert {type(param) for param in merged.parameters()} == {torch.nn.Parameter}


def check_with_padded_texts(page):
    os.makedirs("padded", exist_ok=True)
    os.chdir("padded")
    page.dataset = [
        {"input_ids": row, "labels": row.masked_fill(torch.arange(6) > 1 + index % 5, -100)}
        for index, row in enumerate(page.tokens[:39])  # the ranks' streams end apart
    ]
    run(page, "tokens")
    batches = []
    for step in page.steps_from(0):
        shares = [[batch for batch, weight in step if weight]]
        if dist.is_initialized():
            dist.all_gather_object(shares := shares * 2, shares[0])
        pieces = [piece for share in shares for piece in share]
        batches.append({key: torch.cat([piece[key] for piece in pieces]) for key in pieces[0]})
    check_trainers(page, plain := plain_run(page, batches), resumed=["Accelerate"])
    if dist.is_initialized():
        state = run(page, "FSDP2").state_dict()
        whole = {name: getattr(each, "full_tensor", each.clone)() for name, each in state.items()}
        assert_close(whole, plain.state_dict(), atol=2e-5, rtol=0)


def check_skorch(page):
    run(page, "skorch")
    net, model = page.net, deepcopy(page.layer)
    x, y = net.get_split_datasets(page.x, page.y)[0][:]
    optimizer = RSGD(model.parameters(), lr=0.05)
    scheduler = WarmupDecayLR(optimizer, 4)
    sampler = IncreasingBatchSampler(x, page.ExponentialGrowth(5, 3, 10))
    for go_on in (net.fit, net.partial_fit):  # the page has called fit once already
        go_on(page.x, page.y)
        for _ in range(2):
            for rows in sampler:
                optimizer.zero_grad()
                mse_loss(model(x[rows]), y[rows]).backward()
                optimizer.step()
            scheduler.step()
        assert_close(net.module_.state_dict(), model.state_dict(), atol=1e-6, rtol=0)


def check_the_notebook():
    """Its own code, on a tiny model and made-up glosses."""
    from transformers import BertConfig, BertModel, BertTokenizer

    notebook = json.loads((ROOT / "notebooks/6-orthogonal-lora.ipynb").read_bytes())
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    stored = [output for cell in cells for output in cell["outputs"]]
    settings, *rest = ("".join(cell["source"]) for cell in cells)
    assert sum("image/png" in output.get("data", {}) for output in stored) == 1
    assert not [output for output in stored if output.get("name") == "stderr"]

    kinds = {5: "beast", 13: "food", 20: "plant"}
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "small", *kinds.values()]
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    torch.manual_seed(0)
    BertModel(BertConfig(vocab_size=10, num_hidden_layers=3, **sizes)).save_pretrained("tiny")
    BertTokenizer(vocab={word: index for index, word in enumerate(words)}).save_pretrained("tiny")
    lines = [
        f"0 {file:02} n 01 a_{kind} 0 000 | a {'small ' * (index % 2)}{kind}"
        for index in range(30)
        for file, kind in kinds.items()
    ]
    Path("wordnet").mkdir()
    Path("wordnet/data.noun").write_text("\n".join(["  a licence", *lines]))
    os.environ["RSGD_DATA_DIR"] = "."
    exec(settings, names := {})
    names.update(MODEL="tiny", TRAIN=60, TEST=30, BATCH=2, LR=0.1, SEEDS=[0])
    exec("\n".join(rest), names)
    assert ("a beast: a small beast", 2) in names["nouns"]
    assert len(names["accuracies"]) == 6
    assert min(names["accuracies"].values()) > 90


def as_a_process(folder):
    os.chdir(folder)
    refuse_our_warnings()
    sys.modules["page"] = page = ModuleType("page")
    run(page, "shared")
    for check in (check_with_the_sampler, check_peft, check_with_padded_texts):
        check(page)
    released_recipes.check(BLOCKS["hooks"])
    if not dist.is_initialized():
        check_skorch(page)
        check_the_notebook()


def main():
    from torch.distributed.launcher.api import LaunchConfig, elastic_launch

    for line in re.findall(r"^(?:import|from) .*", "".join(BLOCKS.values()), re.MULTILINE):
        exec(line, {})
    exec(BLOCKS["shared"], names := {})
    names["plan"] = names["GrowthPlan"](1, 1)
    plain_run(SimpleNamespace(**names), [{"input_ids": names["tokens"], "labels": names["tokens"]}])
    gc.freeze()  # all is loaded now, the kernels too, and the trainers' collections can skip it
    for folder in ("one", "two"):
        Path(folder).mkdir()
    alone = multiprocessing.get_context("fork").Process(target=as_a_process, args=["one"])
    alone.start()
    alone.join()
    assert alone.exitcode == 0
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_nameindex()[0][1]
    torchrun = LaunchConfig(  # torchrun's own launcher, but forking
        min_nodes=1,
        max_nodes=1,
        nproc_per_node=2,
        run_id="recipes",
        rdzv_backend="static",
        rdzv_endpoint=f"127.0.0.1:{port}",
        rdzv_configs={"rank": 0},
        local_addr="127.0.0.1",
        max_restarts=0,
        start_method="fork",
    )
    elastic_launch(torchrun, as_a_process)("two")


if __name__ == "__main__":
    main()
