"""Downloads, against a server on loopback; and the real data sets, where they are present."""

import gzip
import hashlib
import io
import os
import shutil
import struct
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import MNIST

from benchmarks.datasets import download, images, ratings
from benchmarks.datasets.download import DataFolder
from benchmarks.errors import UserError

RATINGS = b"1::3::5::0\n2::1::4::0\n"


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


@pytest.fixture
def server(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            host.requests += 1
            content = host.files.get(self.path[1:])
            if content is None:
                return self.send_error(404)
            if host.fault == "page":
                content = b"<html><title>Access denied</title></html>"
            self.send_response(200)
            self.send_header("Content-Length", len(content))
            self.end_headers()
            self.wfile.write(
                {"wrong": content[::-1], None: content, "page": content}.get(
                    host.fault, content[:9]
                )
            )
            if host.fault == "stall":
                over.wait(5)

        def log_message(self, *args):
            pass

    over, host = threading.Event(), ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    host.files, host.fault, host.requests = {}, None, 0
    host.url = f"http://127.0.0.1:{host.server_port}/"
    monkeypatch.setattr(MNIST, "mirrors", [host.url])

    def offer(source, content):
        host.files[source.file] = content
        urls = host.url + "gone", host.url + source.file
        return source._replace(urls=urls, checksum=f"sha256:{hashlib.sha256(content).hexdigest()}")

    host.offer = offer
    threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
    yield host
    over.set()
    host.shutdown()
    host.server_close()


@pytest.fixture
def movielens(server, monkeypatch):
    real, archive = (
        ratings.MOVIELENS["ml-1m"],
        zipped({"ml-1m/README": "", "ml-1m/ratings.dat": RATINGS}),
    )
    monkeypatch.setitem(
        ratings.MOVIELENS,
        "ml-1m",
        real._replace(source=server.offer(real.source, archive), ratings=2),
    )
    return archive


def assert_is_the_small_movielens(folder):
    data = ratings.load("ml-1m", DataFolder(folder), 1)
    assert (data.name, data.shape) == ("ml-1m", (3, 2))
    assert (data.samples.tolist(), data.columns.tolist(), data.values.tolist()) == (
        [0, 2],
        [1, 0],
        [0.8, 1],
    )
    assert (list(data.user_ids), list(data.item_ids)) == (["1", "2"], ["1", "2", "3"])


def test_a_download_shows_its_terms_and_happens_once(server, movielens, tmp_path, capsys):
    assert_is_the_small_movielens(tmp_path)
    printed = capsys.readouterr()
    assert "research use" in printed.out
    assert "100%" in printed.err
    assert_is_the_small_movielens(tmp_path)
    assert server.requests == 2  # the dead mirror, then the live one


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_download_has_the_mode_of_any_new_file(movielens, tmp_path):
    before = os.umask(0o027)
    try:
        assert_is_the_small_movielens(tmp_path)
    finally:
        os.umask(before)
    assert (tmp_path / "ml-1m/ml-1m.zip").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    "fault, cause",
    [
        ("wrong", "wrong checksum"),
        ("cut", "broke off"),
        ("stall", "no answer"),
        ("page", "a web page came instead.*Access denied"),
    ],
)
def test_a_broken_download_is_explained_and_leaves_nothing_behind(
    server, movielens, tmp_path, fault, cause, monkeypatch
):
    server.fault = fault
    with (
        monkeypatch.context() as patch,
        pytest.raises(UserError, match=f"HTTP 404.*{cause}.*put ml-1m.zip in {tmp_path}"),
    ):
        patch.setattr(download, "TIMEOUT_SECONDS", 0.3)
        ratings.load("ml-1m", DataFolder(tmp_path), 1)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
    server.fault = None
    assert_is_the_small_movielens(tmp_path)


@pytest.mark.parametrize(
    "place", ["ml-1m.zip", "ml-1m/ml-1m.zip", "ml-1m/ratings.dat", "ml-1m/ml-1m/ratings.dat"]
)
def test_a_copy_placed_by_hand_is_used(server, movielens, tmp_path, place):
    path = tmp_path / place
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(movielens if place.endswith("zip") else RATINGS)
    assert_is_the_small_movielens(tmp_path)
    assert server.requests == 0
    path.write_bytes(path.read_bytes()[:15])
    with pytest.raises(UserError, match=f"{place} is damaged"):
        ratings.load("ml-1m", DataFolder(tmp_path), 1)


def test_a_read_only_folder_is_left_alone(movielens, tmp_path):
    (folder := tmp_path / "data").mkdir(mode=0o555)
    assert_is_the_small_movielens(folder)
    assert list(folder.iterdir()) == []


def test_mnist_is_downloaded_and_unpacked(server, tmp_path, monkeypatch):
    for file, _ in MNIST.resources:
        header = (
            struct.pack(">4i", 2051, 2, 2, 2) if "images" in file else struct.pack(">2i", 2049, 2)
        )
        server.files[file] = gzip.compress(header + bytes(range(8 if "images" in file else 2)))
    monkeypatch.setattr(
        MNIST, "resources", [(f, hashlib.md5(c).hexdigest()) for f, c in server.files.items()]
    )
    data = images.load(None, DataFolder(tmp_path), torch.float32)
    assert data.name == "mnist"
    assert torch.equal(data.rows, torch.arange(8).view(2, 4) / 255)
    stored = images.load("mnist", DataFolder(tmp_path), torch.uint8).rows
    assert (stored.dtype, stored.flatten().tolist()) == (torch.uint8, list(range(8)))
    assert (list(data.labels["digit"]), len(data.column_names)) == (["0", "1"], 4)


def test_without_mnist_the_default_is_digits_and_naming_it_is_an_error(server, tmp_path, capsys):
    assert images.load(None, DataFolder(tmp_path), torch.float32).name == "digits"
    assert "Running on digits instead" in capsys.readouterr().out
    with pytest.raises(UserError, match=str(tmp_path / "MNIST/raw")):
        images.load("mnist", DataFolder(tmp_path), torch.float32)


def test_coil_is_ordered_by_number_and_cached(server, tmp_path, monkeypatch):
    files = {"coil-100/convertGroupppm2png.pl": b""}
    for name, gray in (("obj10__0", 3), ("obj2__10", 2), ("obj2__5", 1)):
        Image.new("RGB", (128, 128), (gray,) * 3).save(content := io.BytesIO(), "png")
        files[f"coil-100/{name}.png"] = content.getvalue()
    monkeypatch.setattr(images, "COIL100", server.offer(images.COIL100, zipped(files)))
    monkeypatch.setattr(images, "COIL100_IMAGES", 3)
    for _ in range(2):
        name, pixels = images.coil100(DataFolder(tmp_path))
        assert (name, pixels.tolist()) == ("coil100", [[gray] * 1024 for gray in (1, 2, 3)])
        (tmp_path / "coil100/coil-100.zip").unlink(missing_ok=True)
    assert server.requests == 2


def test_real_coil_images_give_the_caches_rows_and_a_part_is_not_cached(real_data, tmp_path):
    folder = real_data("coil100/sample") / "coil100"
    shutil.copytree(
        folder / "sample/coil-100", tmp_path / "coil-100", copy_function=shutil.copyfile
    )
    name, pixels = images.coil100(DataFolder(tmp_path))
    assert name == "coil100-partial"
    assert np.array_equal(pixels, np.load(folder / "gray32.npy")[np.r_[:144, 648:720]])
    assert not (tmp_path / "coil100").exists()


@pytest.mark.parametrize(
    "name, shape, count, unrated, zeros",
    [
        ("ml-1m", (3952, 6040), 1_000_209, 246, 0),
        ("ml-100k", (1682, 943), 100_000, 0, 0),
        ("jester", (24_983, 100), 1_810_455, 0, 5383),
    ],
)
def test_real_ratings(real_data, name, shape, count, unrated, zeros):
    data = ratings.load(name, DataFolder(real_data(name)), 10)
    assert (data.name, data.shape, len(data.values)) == (name, shape, count)
    assert (shape[0] - len(data.samples.unique()), (data.values == 0).sum()) == (unrated, zeros)
