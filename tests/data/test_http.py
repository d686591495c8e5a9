"""Files on a web server, which may lack ranges, lengths or patience."""

import gzip
import io
import zipfile

import pandas as pd
import pytest

from distcptd import Dataset, InputError, load, storage
from tests.helpers import (
    assert_same_model,
    binary_table,
    fit_with_callback,
    once_at,
    plain,
    rows_of,
)
from tests.servers import SECRET, WebServer

A, B = binary_table(3000, 0), binary_table(200, 1)
CSV = A.to_csv(index=False).encode()


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setattr(storage, "_RETRY_SECONDS", (0.01, 0.01, 0.01))
    with WebServer() as server:
        yield server


def contents():
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("rows.csv", CSV)
    A.to_stata(stata := io.BytesIO(), write_index=False)
    return [CSV, gzip.compress(CSV), A.to_parquet(), zipped.getvalue(), stata.getvalue()]


@pytest.mark.parametrize("manner", ["ranges", "whole", "chunked", "until closed", "gzip"])
def test_every_format_is_read_from_every_kind_of_server(web, manner, tmp_path):
    web.manner = manner
    expected = plain().fit(Dataset(A, "y"))
    for content in contents():
        assert_same_model(plain().fit(Dataset(web.put("/get?id=1", content), "y")), expected)
    assert rows_of(f"zip://*.csv::{web.put('/a.zip', contents()[3])}").equals(A)
    expected.save(tmp_path / "m")
    assert load(web.put("/m", (tmp_path / "m").read_bytes())).objective_ == expected.objective_


def test_addresses_that_differ_in_their_query_are_different_files(web):
    a, b = (web.put(f"/get?id={k}&key={SECRET}", t.to_parquet()) for k, t in enumerate((A, B)))
    assert rows_of([a, b, a]).equals(pd.concat([A, B], ignore_index=True))
    web.put(f"/get?id=1&key={SECRET}", B[["y"]].to_parquet())
    with pytest.raises(InputError, match=r"/get \(file 2\) lacks column 'x'"):
        rows_of([a, b])


def test_a_signed_address_has_its_partition_and_the_options_are_sent(web):
    addresses = [web.put(f"/site{site}/a.csv?dir=x/y=z/", CSV) for site in ("=A", "%3DB")]
    found = rows_of(addresses, storage_options={"headers": {"Authorization": "Bearer t"}})
    assert found.site.value_counts().to_dict() == {"A": 3000, "B": 3000}
    assert list(found) == ["x", "y", "site"]
    assert {headers["Authorization"] for headers in web.requests} == {"Bearer t"}


@pytest.mark.parametrize(
    ("status", "n_requests"), [(401, 1), (403, 1), (404, 1), (429, 4), (503, 4)]
)
def test_the_real_status_is_told_and_only_a_passing_one_is_retried(web, status, n_requests):
    web.faults = [status] * 9
    with pytest.raises(
        InputError, match=f"Cannot read http.*the server answered {status}"
    ) as caught:
        rows_of(web.put(f"/a.csv?key={SECRET}", CSV))
    assert len(web.requests) == n_requests
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("manner", ["ranges", "chunked"])
@pytest.mark.parametrize("stage", ["Scanning", "Loading"])
def test_passing_faults_and_a_reply_that_breaks_off_lose_no_row(web, manner, stage):
    web.manner = manner
    web.faults = [500, None, 429]
    watch = once_at(stage, lambda: web.faults.extend([503, None, "break off"]))
    model = fit_with_callback(plain(), Dataset(web.put("/a.csv", CSV), "y"), watch)
    assert not web.faults
    assert_same_model(model, plain().fit(Dataset(A, "y")))


def test_the_wait_that_a_server_asks_for_is_kept_within_a_bound(web, monkeypatch):
    monkeypatch.setattr(storage.time, "sleep", (pauses := []).append)
    web.faults, web.retry_after = [429], "86400"
    assert len(rows_of(web.put("/a.csv", CSV))) == 3000
    assert pauses == [30]


@pytest.mark.parametrize("manner", ["ranges", "whole", "chunked"])
def test_an_empty_reply_has_no_rows(web, manner):
    web.manner = manner
    with pytest.raises(InputError, match="has no rows"):
        rows_of(web.put("/a.csv", b""))


def test_a_glob_stands_for_the_links_on_a_page(web):
    links = [web.put(f"/rows/{k}.csv", CSV) for k in range(2)]
    web.put("/rows/", "".join(f'<a href="{link}">a</a>' for link in links).encode())
    assert len(rows_of(links[0].replace("0.csv", "*.csv"))) == 6000


def test_an_address_is_sent_as_it_was_given(web):
    path = "/a%2Fb/rows.csv?signature=x%2Fy%3D%3D&name=%7Ea+b"
    assert len(rows_of(web.put(path, CSV))) == 3000
    assert set(web.paths) == {path}


def test_the_proxy_of_the_environment_is_used_but_not_its_netrc(web, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("default login me password mine")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    address = web.put("/a.csv", CSV)
    with WebServer() as proxy:
        proxy.put(address, B.to_csv(index=False).encode())
        monkeypatch.setenv("http_proxy", f"http://me:pw@127.0.0.1:{proxy.server_port}")
        assert len(rows_of(address, storage_options={"headers": {"Authorization": "t"}})) == 200
        assert {headers["Proxy-Authorization"] for headers in proxy.requests} == {"Basic bWU6cHc="}
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert len(rows_of(address)) == 3000
    assert {headers["Authorization"] for headers in web.requests} == {None}


def test_another_replica_is_no_change_but_other_content_of_the_same_size_is(web):
    long = pd.concat([A] * 9).to_csv(index=False).encode()
    data = Dataset(web.put("/a.csv", long), "y")
    assert plain().fit(data).converged_
    change = once_at("Loading", lambda: web.put("/a.csv", long.replace(b",0\n", b",1\n", 1)))
    with pytest.raises(InputError, match="changed"):
        fit_with_callback(plain(), data, change)


def test_the_same_path_on_two_servers_is_two_files(web):
    with WebServer() as other:
        addresses = web.put("/a.csv", CSV), other.put("/a.csv", CSV)
        assert len(rows_of(list(addresses))) == 6000
