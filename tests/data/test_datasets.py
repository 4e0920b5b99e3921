import hashlib
import os
import shutil
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import platformdirs
import pytest

import bayes_dcdp as dc
from bayes_dcdp.data import datasets

REAL = os.environ.get("BAYES_DCDP_DATA")
needs_real = pytest.mark.skipif(not REAL, reason="BAYES_DCDP_DATA is not set")
INVENTED = b"Identifier,Age,Experience_School,Choice,Wage\n1,16,10,1,\n1,17,11,4,9000.5\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        content = self.server.files.get(self.path.rpartition("/")[2])
        self.send_response(404 if content is None else 200)
        self.end_headers()
        self.wfile.write(content or b"")

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Stands in for the real host in every test, with an empty cache and no folder of data."""
    with HTTPServer(("127.0.0.1", 0), Handler) as local:
        local.files, local.asked = {}, []
        threading.Thread(target=local.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{local.server_port}")
        monkeypatch.setattr(platformdirs, "user_cache_path", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("BAYES_DCDP_DATA", raising=False)
        yield local
        local.shutdown()


@pytest.fixture
def invented_men(monkeypatch, server):
    checksums = {"kw_97_data.csv": hashlib.sha256(INVENTED).hexdigest()}
    men = replace(datasets._DATASETS["keane_wolpin_1997"], checksums=checksums)
    monkeypatch.setitem(datasets._DATASETS, "keane_wolpin_1997", men)
    server.files["kw_97_data.csv"] = INVENTED


def test_the_catalogue_needs_no_download(server):
    listed = datasets.catalogue()
    assert list(listed.index) == ["rust_buses", "keane_wolpin_1997", "wholesale_clubs"]
    assert "Rust, J. (1987)" in listed.loc["rust_buses", "credit"]
    with pytest.raises(dc.InputError, match="Did you mean 'rust_buses'"):
        datasets.load("rust_bus")
    assert not server.asked


def test_a_file_is_downloaded_once_and_again_if_damaged(server, invented_men, tmp_path):
    men = datasets.load("keane_wolpin_1997")
    assert list(men) == ["id", "age", "schooling", "choice", "wage"]
    assert men.iloc[1].tolist() == [1, 17, 11, "blue", 9000.5]
    assert "Wolpin" in men.attrs["credit"]
    datasets.load("keane_wolpin_1997")
    assert server.asked == [
        "/OpenSourceEconomics/respy/91e8a193fb7d5cf7212c15e50ae43f810bb9b1eb"
        "/respy/tests/resources/kw_97_data.csv"
    ]
    (tmp_path / "cache/datasets/kw_97_data.csv").write_bytes(INVENTED[:-4])
    pd.testing.assert_frame_equal(datasets.load("keane_wolpin_1997"), men)


def test_a_read_only_home(invented_men, tmp_path, monkeypatch):
    (tmp_path / "cache").touch()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert len(datasets.load("keane_wolpin_1997")) == 2


def test_a_wrong_checksum_is_refused(server, tmp_path, monkeypatch):
    server.files["kw_97_data.csv"] = b"<html>Please log in</html>"
    with pytest.raises(dc.InputError, match="wrong checksum and was thrown away"):
        datasets.load("keane_wolpin_1997")
    assert not list((tmp_path / "cache/datasets").iterdir())
    monkeypatch.setenv("BAYES_DCDP_DATA", str(tmp_path))
    for name in ("kw_97_data.csv", "keane_wolpin_1997.csv"):
        (tmp_path / name).write_bytes(INVENTED)
        with pytest.raises(dc.InputError, match=f"{name} .*checksum"):
            datasets.load("keane_wolpin_1997")


def test_being_offline_gives_the_address_and_where_to_put_the_files(server):
    with pytest.raises(dc.InputError, match="answered 404"):
        datasets.load("rust_buses")
    server.shutdown()
    server.server_close()
    told = r"http://127\S+/g870.asc .*offline.*rt50.asc.*cache.*BAYES_DCDP_DATA"
    with pytest.raises(dc.InputError, match=told):
        datasets.load("rust_buses")


def test_the_users_folder_comes_first(server, invented_men, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_DCDP_DATA", str(tmp_path))
    (tmp_path / "kw_97_data.csv").write_bytes(INVENTED)
    men = datasets.load("keane_wolpin_1997")
    (tmp_path / "kw_97_data.csv").rename(tmp_path / "keane_wolpin_1997.csv")
    pd.testing.assert_frame_equal(datasets.load("keane_wolpin_1997"), men)
    men.to_csv(tmp_path / "keane_wolpin_1997.csv", index=False)
    pd.testing.assert_frame_equal(datasets.load("keane_wolpin_1997"), men)
    assert not server.asked


def test_an_invented_bus_with_a_new_engine():
    header = [7, 0, 0, 0, 0, 12_000, 0, 0, 0, 0, 0]
    bus = datasets._bus(1, np.array([*header, 4000, 11_000, 13_000, 18_000]))
    assert bus["mileage"].tolist() == [4000, 11_000, 1000, 6000]
    assert bus["replace"].tolist() == [0, 1, 0, 0]
    assert bus["usage"].tolist()[1:] == [2, 1, 1]


def test_a_reading_on_a_boundary_is_in_the_lower_bin():
    bus = datasets._bus(1, np.array([7, *[0] * 10, 0, 5000, 5001, 10_000]))
    assert bus["state"].tolist() == [0, 0, 1, 1]


@needs_real
@pytest.mark.parametrize("place", ["server", ".", "rust_raw", "prepared"])
def test_the_buses(place, server, tmp_path, monkeypatch):
    raw = Path(REAL, "rust_raw")
    if place == "server":
        server.files = {file.name: file.read_bytes() for file in raw.iterdir()}
    else:
        (tmp_path / "own" / place).mkdir(parents=True)
        for file in raw.iterdir():
            shutil.copyfile(file, tmp_path / "own" / place / file.name)
        monkeypatch.setenv(
            "BAYES_DCDP_DATA", REAL if place == "prepared" else str(tmp_path / "own")
        )
    buses = datasets.load("rust_buses")
    pd.testing.assert_frame_equal(buses, pd.read_csv(Path(REAL, "rust_buses.csv")))
    assert len(dc.models.Replacement().bind(buses).ids) == 104


@needs_real
def test_the_wholesale_clubs(server):
    file = Path(REAL, "clubstore_county.csv")
    server.files[file.name] = file.read_bytes()
    counties, firms = datasets.load("wholesale_clubs"), ["sams", "costco", "bjs"]
    assert list(counties) == ["id", "year", "size", *firms, *(f"{firm}_before" for firm in firms)]
    assert (counties["id"].nunique(), len(counties), counties["size"].max()) == (1610, 19_320, 5)
    np.testing.assert_allclose(counties[firms].mean(), [0.201, 0.093, 0.054], atol=1e-3)
    last_year = counties.groupby("id")[firms].shift().dropna()
    np.testing.assert_array_equal(counties.filter(like="_before").loc[last_year.index], last_year)


@needs_real
def test_the_men(server):
    server.files["kw_97_data.csv"] = Path(REAL, "keane_wolpin_1997.csv").read_bytes()
    men = datasets.load("keane_wolpin_1997").query("age >= 16")
    assert (men["id"].nunique(), len(men), men["wage"].count()) == (1373, 12_359, 5207)
    assert set(men.dropna()["choice"]) == {"white", "blue", "military"}
